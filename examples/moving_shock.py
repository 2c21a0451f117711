"""Emulates a dam break, whose bore moves with the inputs, and draws it beside a linear emulator's."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import dcjax

jax.config.update("jax_enable_x64", True)
GRAVITY, LENGTH, END = 9.81, 100.0, 6.0
# The depths behind the dam and before it, and the dam's place, in metres.
LOW, HIGH = [1.5, 0.2, 40.0], [3.0, 0.8, 55.0]


def centres(cells: int) -> np.ndarray:
    return LENGTH * (np.arange(cells) + 0.5) / cells


def dam_break(x: np.ndarray, cells: int) -> np.ndarray:
    """The depth at the end: the shallow-water equations in finite volumes, with Rusanov's flux."""
    (deep, shallow, dam), width = x.T[:, :, None], LENGTH / cells
    depth = shallow + (deep - shallow) * np.clip((dam - centres(cells)) / width + 0.5, 0, 1)
    state = np.stack([depth, np.zeros_like(depth)])
    for _ in range(cells):
        depth, discharge = padded = np.pad(state, [(0, 0), (0, 0), (1, 1)], "edge")
        flux = np.stack([discharge, discharge**2 / depth + GRAVITY * depth**2 / 2])
        speed = abs(discharge / depth) + np.sqrt(GRAVITY * depth)
        faces = (flux[..., 1:] + flux[..., :-1] - np.maximum(speed[:, 1:], speed[:, :-1]) * np.diff(padded)) / 2
        state = state - END / cells / width * np.diff(faces)
    return state[0]


xs = dcjax.nested_design(LOW, HIGH, runs=[64, 8])
ys = [dam_break(xs[0], 100), dam_break(xs[1], 500)]
x = np.random.default_rng(0).uniform(LOW, HIGH, (32, 3))
truth = dam_break(x, 500)
models = {
    "A linear emulator": dcjax.fit(xs, ys, dcjax.Config(without=["alignment", "root"])),
    "dcjax": dcjax.fit(xs, ys),
}

means = {name: np.asarray(dcjax.predict(model, x).mean) for name, model in models.items()}
# The test run of which dcjax's error is the median.
shown = np.argsort(np.linalg.norm(means["dcjax"] - truth, axis=1))[len(x) // 2]
figure, axes = plt.subplots(2, 2, figsize=(10, 4.5), sharex=True, height_ratios=[2, 1], layout="constrained")
axes[0, 1].sharey(axes[0, 0])
for column, (name, model) in zip(axes.T, models.items(), strict=True):
    low, high = dcjax.interval(model, x)
    inside = np.mean((low <= truth) & (truth <= high))
    print(f"{name}: RMSE {dcjax.metrics.rmse(means[name], truth):.4f} m, {inside:.2f} inside the 95% intervals")
    for ax, origin in zip(column, (0, truth[shown]), strict=True):
        ax.fill_between(centres(500), low[shown] - origin, high[shown] - origin, alpha=0.3, label="95% interval")
        ax.plot(centres(500), means[name][shown] - origin, label="prediction")
        ax.plot(centres(500), truth[shown] - origin, "k--", linewidth=1, label="truth")
    column[0].set(title=name, ylabel="depth (m)")
    column[1].set(xlabel="position (m)", ylabel="less the truth (m)")
axes[0, 1].legend()
figure.savefig("moving_shock.png", dpi=90)
print("Wrote moving_shock.png")
