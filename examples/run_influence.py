"""Which run does a prediction lean on? One gradient through `refit` answers that for every run at once.

If a solver had not quite converged, this is the run to repeat first.
"""

import jax
import numpy as np
from heat_problem import HIDDEN_INPUT, training_runs

import dcjax

xs, ys = training_runs()
model = dcjax.fit(xs, ys, dcjax.Config(rank=6))


def final_temperature(ys: list[jax.Array]) -> jax.Array:
    """The mean temperature at the last time, as predicted from these runs."""
    return dcjax.predict_mean(dcjax.refit(model, xs, ys), HIDDEN_INPUT)[-1].mean()


slopes = jax.jit(jax.grad(final_temperature))(ys)
# A bias moves every cell of a run alike.
influence = [np.asarray(slope.sum((1, 2))) for slope in slopes]
for level, own in enumerate(influence):
    leading = ", ".join(f"run {run} by {own[run]:.3f}" for run in np.argsort(-abs(own))[:3])
    print(f"A bias of one degree in a run of level {level} moves the prediction: {leading}")

run, bias = int(abs(influence[1]).argmax()), 1e-4
change = final_temperature([ys[0], ys[1].at[run].add(bias)]) - final_temperature(ys)
print(f"Fine run {run}, by the gradient: {influence[1][run]:.3f}; by fitting again: {change / bias:.3f}")
