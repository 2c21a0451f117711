"""Emulates the heat equation on a fine mesh from 64 coarse runs and 8 fine ones, and draws one prediction."""

import jax
import numpy as np
import xarray as xr

import dcjax
from dcjax import plot
from dcjax.simulators import HEAT_BOUNDS, heat

jax.config.update("jax_enable_x64", True)

xs = dcjax.nested_design(*HEAT_BOUNDS, runs=[64, 8])
ys = [heat(xs[0], mesh=16), heat(xs[1], mesh=32)]
x = np.random.default_rng(0).uniform(*HEAT_BOUNDS, (64, 3))
truth = heat(x, mesh=32)

prediction = dcjax.predict(dcjax.fit(xs, ys), x)
alone = dcjax.predict_mean(dcjax.fit(xs[1:], ys[1:]), x)
print(f"RMSE from 64 coarse and 8 fine runs: {dcjax.metrics.rmse(prediction.mean, truth):.4f}")
print(f"RMSE from the 8 fine runs alone:     {dcjax.metrics.rmse(alone, truth):.4f}")
print(f"True values inside the 95% bars:     {dcjax.metrics.coverage(*prediction, truth):.0%}")

grid = [("time", np.linspace(0, 5, 100)), ("position", np.linspace(0, 1, 100))]
axes = plot.comparison(xr.DataArray(truth[0], grid, name="temperature"), prediction.mean[0], prediction.var[0])
axes[0].figure.savefig("heat_demo.png", dpi=90)
print("Wrote heat_demo.png")
