"""Which input matters where, and how uncertain inputs spread through the field."""

import numpy as np
from heat_problem import HIDDEN_INPUT, HIGH, LOW, NAMES, emulator

import dcjax
from dcjax import plot

model = emulator()
indices = dcjax.sobol_indices(model, LOW, HIGH)
for name, total, deviation in zip(NAMES, indices.overall_total, indices.overall_total_std, strict=True):
    print(f"{name:13} total index {total:.3f} ± {deviation:.3f}")
plot.sensitivity(indices, NAMES)[0].figure.savefig("sensitivity.png")

samples = np.random.default_rng(0).normal(HIDDEN_INPUT, [0.05, 0.05, 0.003], (2000, 3))
mean_temperature = dcjax.functional(model, np.full((100, 100), 1e-4))
spread = dcjax.propagate(mean_temperature, samples, quantiles=(0.05, 0.95))
print(f"mean temperature {spread.mean:.3f}, 90% range {spread.quantiles[0]:.3f} to {spread.quantiles[1]:.3f}")
print(f"the emulator's share of its variance: {spread.emulator_var / spread.var:.3%}")
