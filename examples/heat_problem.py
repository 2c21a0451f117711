"""What the other examples share: an emulator of the heat equation, and noisy readings from six sensors."""

import jax
import numpy as np

import dcjax
from dcjax.simulators import HEAT_BOUNDS, heat

jax.config.update("jax_enable_x64", True)

NAMES = ["left flux", "right flux", "conductivity"]
LOW, HIGH = np.array(HEAT_BOUNDS)
HIDDEN_INPUT, NOISE = np.array([0.7, -0.4, 0.03]), 0.05
SENSORS = (np.array([20, 20, 20, 80, 80, 80]), np.array([5, 50, 95, 5, 50, 95]))  # Indices in time, and in space.


def simulate(x: np.ndarray, level: int = 1) -> jax.Array:
    """Temperatures over time and space, on the coarse or the fine mesh."""
    return heat(x, mesh=(16, 32)[level])


def at_end(x: np.ndarray, level: int = 1) -> jax.Array:
    """The rod at the last time. A decision draws many fields, so it pays to fit only the cells that it reads."""
    return simulate(x, level)[:, -1]


def training_runs() -> tuple[list[np.ndarray], list[jax.Array]]:
    """64 coarse runs and 8 fine ones."""
    xs = dcjax.nested_design(LOW, HIGH, runs=[64, 8])
    return xs, [simulate(x, level) for level, x in enumerate(xs)]


def emulator() -> dcjax.Model:
    """A low rank keeps each of a sampler's thousands of calls cheap."""
    return dcjax.fit(*training_runs(), dcjax.Config(rank=6))


def readings() -> jax.Array:
    """What the sensors measure at the hidden input."""
    return simulate(HIDDEN_INPUT[None])[0][SENSORS] + np.random.default_rng(0).normal(0, NOISE, len(SENSORS[0]))


def report(draws: jax.Array) -> None:
    """Print the posterior beside the hidden input."""
    for name, truth, mean, deviation in zip(NAMES, HIDDEN_INPUT, draws.mean(0), draws.std(0), strict=True):
        print(f"{name:13} truth {truth:7.4f}, posterior {mean:7.4f} ± {deviation:.4f}")
