"""Recovers the heat equation's inputs inside a NumPyro model, with the sensors' noise unknown too."""

import jax
import numpyro
from heat_problem import HIGH, LOW, NOISE, SENSORS, emulator, readings, report
from numpyro import distributions
from numpyro.infer import MCMC, NUTS

import dcjax

at_sensors = dcjax.probe(emulator(), SENSORS)


def experiment(measured: jax.Array) -> None:
    x = numpyro.sample("x", distributions.Uniform(LOW, HIGH))
    noise = numpyro.sample("noise", distributions.Uniform(NOISE / 2, 2 * NOISE))
    numpyro.factor("readings", dcjax.log_likelihood(at_sensors, x, measured, noise))


chain = MCMC(NUTS(experiment), num_warmup=150, num_samples=300, progress_bar=False)
chain.run(jax.random.key(0), readings())
report(chain.get_samples()["x"])
