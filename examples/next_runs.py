"""Spends a small budget on the runs that `suggest` chooses."""

import numpy as np
from heat_problem import HIGH, LOW, simulate

import dcjax

xs = dcjax.nested_design(LOW, HIGH, runs=[17, 7])
ys = [simulate(x, level) for level, x in enumerate(xs)]
model = dcjax.fit(xs, ys, dcjax.Config(rank=6))
pool, tests = (dcjax.nested_design(LOW, HIGH, [128], seed)[0] for seed in (1, 2))
truth = simulate(tests)
print(f"RMSE before: {dcjax.metrics.rmse(dcjax.predict_mean(model, tests), truth):.4f}")

for _ in range(6):
    run = dcjax.suggest(model, np.r_[xs[0][:17], pool], costs=[1, 8])
    print(f"level {run.level} at {run.x.round(3)}")
    for level in range(run.level + 1):  # An expensive run is worth most beside a cheap one at the same input.
        if not (xs[level] == run.x).all(axis=1).any():
            xs[level] = np.r_[xs[level], run.x[None]]
            ys[level] = np.r_[ys[level], simulate(run.x[None], level)]
    model = dcjax.refit(model, xs, ys, train=True)
print(f"RMSE after: {dcjax.metrics.rmse(dcjax.predict_mean(model, tests), truth):.4f}")
