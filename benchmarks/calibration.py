"""Whether credible intervals hold the truth as often as they claim: the heat equation, read by six sensors.

Each posterior is found by importance sampling about its Laplace approximation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import dcjax
from benchmarks.harness import simulated
from dcjax.simulators import HEAT_BOUNDS

SENSORS = (np.array([20, 20, 20, 80, 80, 80]), np.array([5, 50, 95, 5, 50, 95]))
LOW, HIGH = np.array(HEAT_BOUNDS)
TRUTHS, SAMPLES, NOISE = 100, 256, 0.01


def main() -> None:
    case, rng = simulated("heat", [24, 8], tests=TRUTHS), np.random.default_rng(0)
    model = dcjax.probe(dcjax.fit(case.xs, case.ys), SENSORS)

    def mean(unit: jax.Array) -> jax.Array:
        return dcjax.predict_mean(model, LOW + (HIGH - LOW) * unit)

    slope = jax.jit(jax.jacfwd(mean))
    ranks: dict[str, list] = {"with the emulator's error": [], "without it": []}
    for truth, field in zip((case.x - LOW) / (HIGH - LOW), case.truth, strict=True):
        readings = field[SENSORS] + rng.normal(0, NOISE, 6)
        best = optimize.least_squares(lambda u, r=readings: np.asarray(mean(u) - r), np.full(3, 0.5), slope, (0, 1)).x
        own = np.asarray(dcjax.predict(model, LOW + (HIGH - LOW) * best).var)
        for name, extra in zip(ranks, (own, 0), strict=True):
            jacobian = np.asarray(slope(best))
            shape = 2 * np.linalg.inv(jacobian.T / (NOISE**2 + extra) @ jacobian + np.eye(3))
            proposal = stats.multivariate_t(best, shape, df=4, seed=rng)
            units = proposal.rvs(SAMPLES)
            inside = ((units > 0) & (units < 1)).all(1)
            if name == "without it":
                density = stats.norm.logpdf(readings, mean(units.clip(0, 1)), NOISE).sum(1)
            else:
                density = dcjax.log_likelihood(model, LOW + (HIGH - LOW) * units.clip(0, 1), readings, NOISE)
            weights = jax.nn.softmax(jnp.where(inside, density - proposal.logpdf(units), -jnp.inf))
            ranks[name].append(np.asarray(weights) @ (units < truth))
    for name, found in ranks.items():
        held = [
            f"{share:.0%} intervals held {np.mean(abs(np.array(found) - 0.5) < share / 2):.0%}" for share in (0.5, 0.9)
        ]
        print(f"{name}: {', '.join(held)} of {3 * TRUTHS} true values")


if __name__ == "__main__":
    main()
