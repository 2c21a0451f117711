"""Calibration against an experiment that the simulator cannot match, with and without a discrepancy term.

The real rod loses heat to the air, and the simulator knows nothing of that. With precise sensors the posterior is then
narrow and wrong, and a warning says so, unless the likelihood allows for a smooth difference
(Kennedy and O'Hagan, 2001).
"""

import numpy as np
from heat_problem import HIDDEN_INPUT, HIGH, LOW, SENSORS, emulator, report, simulate

import dcjax

NOISE, LOSS_RATE = 0.01, 0.04
time, place = 5 * SENSORS[0] / 99, SENSORS[1] / 99
real = simulate(HIDDEN_INPUT[None])[0][SENSORS] * np.exp(-LOSS_RATE * time)
readings = real + np.random.default_rng(0).normal(0, NOISE, len(real))

# The belief: the simulator may be off by a tenth, and alike at sensors that are close in time and space.
sensors = np.c_[time, place]
correlation = dcjax.kernels.squared_exponential(sensors, sensors, lengths=np.array([3.0, 0.7]))
discrepancy = np.outer(0.1 * readings, 0.1 * readings) * correlation

model = emulator()
for covariance in (None, discrepancy):
    print("Without a discrepancy:" if covariance is None else "With one:")
    report(dcjax.calibrate(model, readings, NOISE, SENSORS, discrepancy=covariance, low=LOW, high=HIGH).draws)
