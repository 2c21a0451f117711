"""Simulators that look like engineering data: dimensional inputs that act through ratios, many inputs, and regimes.

Inputs lie in the unit cube. Level 0 is the cheap one, and `fine` makes a problem of the other alone.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import exp1

from benchmarks.suite.physics import Fields, Inputs, between

ALONG = np.linspace(0, 1, 64)


def fine(solve: Callable[[Inputs, int], Fields]) -> Callable[[Inputs, int], Fields]:
    """The expensive level as the only one."""
    return lambda x, _: solve(x, 1)


def fin(x: Inputs, level: int) -> Fields:
    """Temperature along a pin fin, which depends on hL²/kD. The cheap level insulates the tip, and has no radiation."""
    film, conductivity, diameter, length, base = between(
        x, (10, 90), (20, 200), (3e-3, 0.012), (0.04, 0.15), (350, 600)
    )
    film = film + level * 0.8 * 5.67e-8 * (base**2 + 300**2) * (base + 300) / 2
    decay = np.sqrt(4 * film / (conductivity * diameter))
    tip, rest = level * film / (decay * conductivity), decay * length * (1 - ALONG)
    shape = np.cosh(rest) + tip * np.sinh(rest)
    return 300 + (base - 300) * shape / shape[:, :1]


def dispersion(x: Inputs, level: int) -> Fields:
    """Concentration in a tube, by Péclet's and Damköhler's numbers. The cheap level has numerical diffusion."""
    speed, length, diffusivity, rate = between(x, (0.2, 1), (0.5, 2), (0.02, 0.2), (0.2, 2))
    peclet, damkohler = speed * length / (diffusivity + (1 - level) * speed * length / 16), rate * length / speed
    a = np.sqrt(1 + 4 * damkohler / peclet)
    waves = (1 + a) - (1 - a) * np.exp(-a * peclet * (1 - ALONG))
    return 2 * np.exp((1 - a) * peclet * ALONG / 2) * waves / ((1 + a) ** 2 - (1 - a) ** 2 * np.exp(-a * peclet))


def inclusion(x: Inputs, _: int) -> Fields:
    """Stress around a round inclusion in a plate under tension, which depends on the ratio of two moduli."""
    inner, outer = between(x, (5, 100), (5, 100))
    ratio, kappa = inner / outer, 2.08
    beta = 2 * ((kappa - 1) * (1 - ratio)) / (2 * ratio + kappa - 1)
    delta = (ratio - 1) / (1 + kappa * ratio)
    radius, angle = (grid.ravel() for grid in np.meshgrid(np.linspace(1, 3, 12), np.linspace(0, np.pi / 2, 10)))
    return (1 + beta / 2 / radius**2 - (1 - 3 * delta / radius**4) * np.cos(2 * angle)) / 2


def _lifting_line(chord: np.ndarray, attack: np.ndarray) -> Fields:
    angle, orders = np.linspace(0, np.pi, chord.shape[1] + 2)[1:-1], np.arange(1, chord.shape[1] + 1)
    sines = np.sin(np.outer(angle, orders))
    matrix = sines * (16 / (np.pi * chord)[:, :, None] + orders / np.sin(angle)[:, None])
    return np.linalg.solve(matrix, attack[..., None])[..., 0] @ sines.T


def wing(x: Inputs, level: int) -> Fields:
    """The load on a lifting line, with a twist and a chord at each station. Only the fine level begins to stall."""
    twist, chord = np.split(x, 2, axis=1)
    attack = 0.08 + 0.12 * twist
    return _lifting_line(0.7 + 0.6 * chord, 0.25 * np.tanh(attack / 0.25) if level else attack)


def wing_forces(x: Inputs, level: int) -> Fields:
    """Its lift, rolling moment and drag, each to about unit spread, with the scatter of a solver that stops early."""
    load = wing(x, level)
    span = np.linspace(-1, 1, load.shape[1])
    forces = np.c_[load.mean(1), 2 * (load * span).mean(1), 15 * (load**2).mean(1)] / 1e-3
    return forces + 0.1 * np.sin(1e4 * x[:, :3])


def misjudged(x: Inputs, level: int) -> Fields:
    """Deflection of a plate on soil. The cheap level is all but blind to the soil, which dominates the fine one."""
    soil, shear, modulus, depth, load, place = between(x, (1, 9), (0, 2), (0.8, 1.3), (0.9, 1.1), (1, 1.5), (0.4, 0.6))
    waves = np.arange(1, 12)[:, None, None]
    support = 200 * soil + 30 * shear * waves**2 if level else 1000 + 5 * soil
    modes = np.sin(waves * np.pi * place) * np.sin(waves * np.pi * ALONG)
    return 1e3 * load * (modes / (modulus * depth**3 * (waves * np.pi) ** 4 + support)).sum(0)


def pipe(x: Inputs, level: int) -> Fields:
    """Velocity across a pipe, which jumps from laminar to turbulent. The cheap level has one turbulent profile."""
    speed, diameter, viscosity = between(x, (0.05, 0.25), (0.01, 0.03), (0.8e-6, 1.6e-6))
    reynolds = speed * diameter / viscosity
    power = 1 / (1.8 * np.log10(reynolds) - 1.7) if level else 1 / 7
    turbulent = (1 + power) * (2 + power) / 2 * (1 - 0.99 * ALONG) ** power
    return speed * np.where(reynolds > 3400, turbulent, 2 * (1 - (0.99 * ALONG) ** 2))


def wall(x: Inputs, level: int) -> Fields:
    """Temperature through a wall of many layers, which hardly interact. The cheap level lumps them in pairs."""
    resistance = 1 / (0.4 + x)
    if not level:
        resistance = 1 / (0.4 + x.reshape(len(x), -1, 2).mean(2).repeat(2, axis=1))
    return resistance.cumsum(1) / (6 + resistance.sum(1, keepdims=True))


def well(x: Inputs, level: int) -> Fields:
    """Drawdown beside a pumped well, after Theis. The cheap level is Cooper and Jacob's logarithm, without a river."""
    rate, conductivity, depth, storage, distance = between(x, (1, 3), (1, 8), (10, 30), (0.02, 0.2), (5, 20))
    transmissivity, time = conductivity * depth, np.geomspace(0.05, 50, 64)
    u = distance**2 * storage / (4 * transmissivity * time)
    shape = exp1(u) - exp1(u * ((120 - distance) / distance) ** 2) if level else np.maximum(-0.5772 - np.log(u), 0)
    return 100 * rate * shape / (4 * np.pi * transmissivity)


def exchanger(x: Inputs, level: int) -> Fields:
    """The hot stream of a counterflow heat exchanger. The cheap level keeps the cold stream from warming."""
    film, area, hot, cold = between(x, (200, 900), (2, 8), (500, 2500), (2600, 6000))
    ratio = level * hot / cold
    units = film * area / hot * (1 - ratio)
    return (np.exp(-units * ALONG) - ratio * np.exp(-units)) / (1 - ratio * np.exp(-units))


def tower(x: Inputs, level: int) -> Fields:
    """Sway of a building with a stiffness for each storey. Only the fine level feels the weight on leaning columns."""
    above = np.arange(x.shape[1], 0, -1) / x.shape[1]
    return (above / (0.6 + 0.8 * x - level * 0.25 * above)).cumsum(1)


def snap(x: Inputs, level: int) -> Fields:
    """A shallow arch, which snaps through beyond a load. The cheap level is a tenth too stiff until it does."""
    load, rise, stiffness = between(x, (0.2, 1), (0.9, 1.3), (1, 2))
    share = load / (0.5 * stiffness * rise**3)
    sag = np.where(share < 1, 0.3 * share * (1 + 0.4 * share) / (1.1 - 0.1 * level), 2 + 0.15 * (share - 1))
    return rise * ((1 - sag) * np.sin(np.pi * ALONG) + 0.05 * share * np.sin(3 * np.pi * ALONG))
