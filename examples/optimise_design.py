"""Finds the inputs that warm the rod's middle most while its peak keeps to a limit, and checks them by simulation."""

import jax
import numpy as np
from heat_problem import HIGH, LOW, at_end

import dcjax


def coldness(field: jax.Array, x: jax.Array) -> jax.Array:
    return -field[50]


def excess(field: jax.Array, x: jax.Array) -> jax.Array:
    return field.max() - 6


xs = dcjax.nested_design(LOW, HIGH, runs=[16, 4])
ys = [at_end(x, level) for level, x in enumerate(xs)]
model, task = dcjax.fit(xs, ys, dcjax.Config(rank=6)), {"minimize": coldness, "subject_to": excess}
for _ in range(5):
    run = dcjax.suggest(model, None, costs=[1, 8], low=LOW, high=HIGH, **task)
    for level in range(run.level + 1):
        if not np.isclose(xs[level], run.x).all(axis=1).any():
            xs[level], ys[level] = np.r_[xs[level], run.x[None]], np.r_[ys[level], at_end(run.x[None], level)]
    model = dcjax.refit(model, xs, ys, train=True)

best = dcjax.optimum(model, low=LOW, high=HIGH, **task)
field, others = at_end(best.x[None])[0], at_end(dcjax.nested_design(LOW, HIGH, [512])[0])
print(f"optimum {best.x.round(4)}, feasible with a chance of {best.feasible:.2f}")
print(f"middle there, emulated: {-best.value:.4f} ± {best.std:.4f}")
print(f"simulated:              {field[50]:.4f}, with a peak of {field.max():.4f}")
print(f"best of 512 simulations that hold: {others[others.max(1) <= 6, 50].max():.4f}")
dcjax.plot.search(best)[0].figure.savefig("search.png")
