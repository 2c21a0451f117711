"""A new user's first program, for a new environment: the README's example, then its results under JAX's transforms."""

import re
import sys
import warnings
from importlib.resources import files
from pathlib import Path

import jax
import numpy as np

warnings.filterwarnings("error", module="dcjax")  # Such as of a name that this version of JAX deprecates.
readme = (Path(__file__).resolve().parents[1] / "README.md").read_text(encoding="utf-8")
example: dict = {}
exec(re.search(r"^```python\n(.*?)^```", readme, re.DOTALL | re.MULTILINE)[1], example)
dcjax, model, x = example["dcjax"], example["model"], np.array([0.7, -0.4, 0.03])

truth = example["heat"](x[None], mesh=32)[0]
assert dcjax.metrics.rmse(example["mean"], truth) < 0.01 * truth.std()
assert dcjax.metrics.coverage(example["mean"], example["var"], truth) > 0.8
assert example["var"].mean() ** 0.5 < 3 * dcjax.metrics.rmse(example["mean"], truth)

with jax.set_mesh(jax.make_mesh((1,), ("cells",))):
    assert dcjax.metrics.rmse(example["mean"], truth) < 0.01 * truth.std()

dcjax.save(model, "model.npz")
traced = jax.jit(dcjax.predict)(dcjax.load("model.npz"), x)
np.testing.assert_allclose(traced.mean, example["mean"], atol=1e-6)
np.testing.assert_allclose(traced.var, example["var"], rtol=1e-3)

slope, step = jax.jit(jax.grad(lambda x: dcjax.predict_mean(model, x).mean()))(x), np.array([1e-3, 0, 0])
change = dcjax.predict_mean(model, x + step).mean() - dcjax.predict_mean(model, x - step).mean()
np.testing.assert_allclose(slope[0], change / 2e-3, rtol=1e-3)

assert (files("dcjax") / "py.typed").is_file()
print(f"fitted on Python {sys.version.split()[0]}, jax {jax.__version__} and numpy {np.__version__}")
