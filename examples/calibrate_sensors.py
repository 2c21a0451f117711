"""Recovers the heat equation's inputs from six noisy sensors."""

from heat_problem import HIGH, LOW, NOISE, SENSORS, emulator, readings, report

import dcjax

found = dcjax.calibrate(emulator(), readings(), NOISE, SENSORS, low=LOW, high=HIGH)
report(found.draws)
dcjax.plot.pairs(found)[0, 0].figure.savefig("pairs.png")
