"""Calibration against an experiment that the simulator cannot match, with and without a discrepancy term.

The real rod loses heat to the air, and the simulator knows nothing of that. With precise sensors the posterior is then
narrow and wrong, unless the likelihood allows for a smooth difference (Kennedy and O'Hagan, 2001).
"""

import jax
import numpy as np
from heat_problem import HIDDEN_INPUT, HIGH, LOW, NAMES, SENSORS, emulator, simulate

import dcjax

NOISE, LOSS_RATE = 0.01, 0.04
time, place = 5 * SENSORS[0] / 99, SENSORS[1] / 99
real = simulate(HIDDEN_INPUT[None])[0][SENSORS] * np.exp(-LOSS_RATE * time)
readings = real + np.random.default_rng(0).normal(0, NOISE, len(real))

# The belief: the simulator may be off by a tenth, and alike at sensors that are close in time and space.
sensors = np.c_[time, place]
correlation = dcjax.kernels.squared_exponential(sensors, sensors, lengths=np.array([3.0, 0.7]))
discrepancy = np.outer(0.1 * readings, 0.1 * readings) * correlation

at_sensors = dcjax.probe(emulator(), SENSORS)


def posterior(discrepancy: jax.Array | None) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation under a uniform prior, on a box that closes in on the posterior."""
    low, high = LOW, HIGH
    for _ in range(6):
        points = dcjax.nested_design(low, high, [2048])[0]
        log_density = dcjax.log_likelihood(at_sensors, points, readings, NOISE, discrepancy=discrepancy)
        weights = np.asarray(jax.nn.softmax(log_density))
        mean = weights @ points
        deviation = np.sqrt(weights @ (points - mean) ** 2)
        reach = np.maximum(5 * deviation, (high - low) / 6)
        low, high = np.maximum(mean - reach, LOW), np.minimum(mean + reach, HIGH)
    return mean, deviation


for label, covariance in (("without", None), ("with", discrepancy)):
    for name, truth, mean, deviation in zip(NAMES, HIDDEN_INPUT, *posterior(covariance), strict=True):
        print(f"{label:7} a discrepancy: {name:13} truth {truth:7.4f}, posterior {mean:7.4f} ± {deviation:.4f}")
