"""Simulators whose features move. Inputs lie in the unit cube, and level 0 is coarser, blunter and a little off."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from benchmarks.suite.physics import Fields, Inputs, between

Points = Float[np.ndarray, "points dimensions"]


def _centres(*sizes: int) -> list[Float[np.ndarray, "..."]]:
    return np.meshgrid(*((np.arange(size) + 0.5) / size for size in sizes), indexing="ij", sparse=True)


def _columns(x: Inputs, axes: int, *ranges: tuple[float, float]) -> list[Float[np.ndarray, "runs ..."]]:
    return [column.reshape(-1, *[1] * axes) for column in between(x, *ranges)]


def _rusanov(state: np.ndarray, flux: Callable, speed: Callable, end: float, steps: int) -> np.ndarray:
    """The history of a conservation law on the unit interval, with open ends."""
    history = []
    for _ in range(steps):
        wide = np.concatenate([state[..., :1], state, state[..., -1:]], axis=-1)
        flow, fastest = flux(wide), np.maximum(speed(wide)[..., 1:], speed(wide)[..., :-1])
        faces = (flow[..., 1:] + flow[..., :-1] - fastest * np.diff(wide)) / 2
        state = state - end / steps * state.shape[-1] * np.diff(faces)
        history.append(state)
    return np.stack(history)


def dam_break(x: Inputs, level: int) -> Fields:
    """The depth of shallow water: a bore runs one way and a fan the other."""
    (s,), (deep, shallow, dam) = _centres((60, 300)[level]), between(x, (1.5, 3), (0.2, 0.8), (0.4, 0.55))
    depth = shallow + (deep - shallow) * np.clip((dam - s) * len(s) + 0.5, 0, 1)

    def flux(state: np.ndarray) -> np.ndarray:
        return np.stack([state[1], state[1] ** 2 / state[0] + state[0] ** 2 / 2])

    def speed(state: np.ndarray) -> np.ndarray:
        return abs(state[1] / state[0]) + state[0] ** 0.5

    return _rusanov(np.stack([depth, 0 * depth]), flux, speed, 0.2, len(s))[-1, 0]


def flame(x: Inputs, level: int) -> Fields:
    """The temperature of a wrinkled kernel of flame that expands and drifts."""
    s, t = _centres(*[(24, 56)[level]] * 2)
    radius, drift, wrinkle, heat = _columns(x, 2, (0.12, 0.33), (-0.08, 0.08), (0, 0.12), (1500, 2200))
    offset = s - 0.5 - drift + 1j * (t - 0.5 - drift * radius)
    front = radius * (0.93, 1)[level] * (1 + wrinkle * np.cos(3 * np.angle(offset)))
    return 300 + (heat - 300) * (1 - np.tanh((abs(offset) - front) / (0.04, 0.02)[level])) / 2


def invasion(x: Inputs, level: int) -> Fields:
    """A travelling wave of Fisher's equation, in time and space."""
    (s,), (growth, diffusion, start) = _centres((40, 120)[level]), between(x, (25, 50), (4e-4, 2e-3), (0.05, 0.2))
    density, history = np.clip((start - s) * len(s) + 0.5, 0, 1), []
    for _ in range(800):
        wide = np.pad(density, ((0, 0), (1, 1)), "edge")
        density = density + (diffusion * len(s) ** 2 * np.diff(wide, 2) + growth * density * (1 - density)) / 800
        history.append(density)
    return np.stack(history[24::25], axis=1)


def _receptance(x: Inputs, level: int, masses: int) -> Fields:
    stiffness, tip, damping = between(x, (0.7, 1.4), (0.7, 1.5), (0.02, 0.05))
    frequency = np.linspace(0.1, 2.4, (150, 400)[level])
    # From the wall outward, each spring is in series with all that lies behind it.
    spring, behind = stiffness * (1.06, 1)[level] * (1 + 1j * damping * (2, 1.5)[level]), np.inf
    for mass in [*[1] * (masses - 1), tip]:
        behind = 1 / (1 / spring + 1 / behind) - mass * frequency**2
    return 1 / abs(behind)


def resonance(x: Inputs, level: int) -> Fields:
    """The amplitude of a mass on a spring, over the frequency."""
    return _receptance(x, level, 1)


def resonances(x: Inputs, level: int) -> Fields:
    """The same for a chain of five, in the logarithm."""
    return np.log(_receptance(x, level, 5))


def soliton(x: Inputs, level: int) -> Fields:
    """A solitary wave on a ring, which passes the seam in some runs."""
    (s,), (height, start, current) = _centres((64, 200)[level]), between(x, (1, 2), (0.4, 0.6), (0, 0.25))
    distance = (s - start - current - (0.17, 0.18)[level] * height + 0.5) % 1 - 0.5
    return height * (0.8, 1)[level] / np.cosh(distance * height**0.5 / (0.05, 0.04)[level]) ** 2


def two_spots(x: Inputs, level: int) -> Fields:
    """Two sources of heat that move independently over a slope."""
    s, t = _centres(*[(24, 48)[level]] * 2)
    first, second, power, slope = _columns(x, 2, (0.25, 0.75), (0.6, 0.85), (0.6, 1.4), (0, 0.3))
    width = (0.07, 0.055)[level]
    spots = [np.exp(-((s - a) ** 2 + (t - b) ** 2) / (2 * width**2)) for a, b in ((0.25, first), (second, 0.5))]
    return power * spots[0] + spots[1] + slope * s


def cloud(x: Inputs, level: int) -> Fields:
    """A puff in three dimensions, sheared by the wind."""
    s, t, z = _centres(*[(12, 24)[level]] * 3)
    wind, veer, rise, width = _columns(x, 3, (0.3, 0.7), (0.35, 0.65), (0.35, 0.6), (0.07, 0.09))
    squares = (s - wind - 0.3 * level * (z - rise)) ** 2 + (t - veer) ** 2 + (z - rise) ** 2
    return np.exp(-squares / (2 * (width**2 + (1e-3, 0)[level]))) * (0.08 / width) ** 3


def scattered(level: int) -> Points:
    """The nodes of an unstructured mesh of the unit square."""
    side = (18, 45)[level]
    nodes = np.stack(np.broadcast_arrays(*_centres(side, side)), axis=-1).reshape(-1, 2)
    rng = np.random.default_rng(level)
    return rng.permutation(nodes + rng.uniform(-0.4, 0.4, nodes.shape) / side)


def salt_wedge(x: Inputs, level: int) -> Fields:
    """A curved front between two waters, on an unstructured mesh."""
    (s, t), (reach, lean, salt) = scattered(level).T, between(x, (0.3, 0.7), (-0.3, 0.3), (25, 35))
    front = reach * (0.95, 1)[level] + lean * (t - 0.5) + 0.1 * reach * np.sin(3 * t)
    return salt * (1 - np.tanh((s - front) / (0.06, 0.03)[level])) / 2


def outline(level: int) -> Points:
    """Points around an ellipse, in no order."""
    turn = np.random.default_rng(level).permutation(np.linspace(0, 2 * np.pi, (70, 260)[level], endpoint=False))
    return np.c_[np.cos(turn), 0.4 * np.sin(turn)]


def transition(x: Inputs, level: int) -> Fields:
    """Friction around a body. It jumps where each side's boundary layer turns turbulent."""
    (along, across), (upper, lower, speed) = outline(level).T, between(x, (0.8, 2), (1, 2.3), (1, 1.5))
    turn = np.arctan2(across / 0.4, -along)
    onset = np.where(turn > 0, upper, lower) / speed**0.3 + (0.1, 0)[level]
    return speed * np.sin(turn) ** 2 * (1 + 1.5 * (1 + np.tanh((abs(turn) - onset) / (0.12, 0.05)[level])))


def waterflood(x: Inputs, level: int) -> Fields:
    """The saturation of Buckley and Leverett: a shock with a fan behind it."""
    (s,), (mobility, rate, residual) = _centres((50, 250)[level]), between(x, (0.3, 2), (0.25, 0.5), (0, 0.1))

    def flux(water: np.ndarray) -> np.ndarray:
        return rate * water**2 / (water**2 + mobility * (1 - water) ** 2)

    start = np.where(s < 0.04, 1, residual)
    return _rusanov(start, flux, lambda water: 2.4 * rate + 0 * water, 1, 2 * len(s))[-1]


def traffic(x: Inputs, level: int) -> Fields:
    """A jam that grows backward, in time and space."""
    (s,), (arriving, jammed, tail) = _centres((32, 128)[level]), between(x, (0.25, 0.5), (0.8, 1), (0.6, 0.85))
    start = arriving + (jammed - arriving) * np.clip((s - tail) * len(s) + 0.5, 0, 1)
    history = _rusanov(start, lambda cars: cars * (1 - cars), lambda cars: abs(1 - 2 * cars), 1, 3 * len(s) // 2)
    every = len(history) // 24
    return history[every - 1 :: every].swapaxes(0, 1)


def chromatogram(x: Inputs, level: int) -> Fields:
    """Three solutes that leave a column at different times."""
    (t,), (flow, solvent, load, warmth) = _centres((120, 400)[level]), between(x, (0.85, 1.2), (0, 1), (0.5, 1), (0, 1))
    times = [0.2 + 0.04 * warmth, 0.36 + 0.12 * solvent, 0.6 + 0.15 * solvent**2 + 0.05 * warmth]
    peaks = [(t * flow * (1.03, 1)[level] / time - 1) / (0.05, 0.03)[level] for time in times]
    return sum(size * np.exp(-(peak**2) / 2) for size, peak in zip((1, load, 0.6), peaks, strict=True))


def oblique_shock(x: Inputs, level: int) -> Fields:
    """The pressure behind a shock from a corner, with its reflection in the far wall."""
    (s, t), (mach, turn, corner) = _centres(*((32, 16), (96, 48))[level]), _columns(x, 2, (2, 3), (0.1, 0.2), (0, 0.3))
    slope, width = np.tan(np.arcsin(1 / mach) + 0.85 * turn), (0.06, 0.025)[level]
    crossed = [(1 + np.tanh((slope * (3 * s - corner) - height) / width)) / 2 for height in (t, 2 - t)]
    return (1 + 1.6 * mach * turn) ** sum(crossed)


def blast(x: Inputs, level: int) -> Fields:
    """The shell of an explosion in three dimensions, with Sedov's radius."""
    s, t, z = _centres(*[(14, 28)[level]] * 3)
    energy, density, height = _columns(x, 3, (0.1, 1), (0.7, 2), (0.42, 0.58))
    radius = 0.38 * (energy / density) ** 0.2
    distance = np.sqrt((s - 0.5) ** 2 + (t - 0.5) ** 2 + (z - height) ** 2) / radius
    return density * (1 + (1 + 2 * distance**2) * (1 - np.tanh((distance - 1) * radius / (0.06, 0.035)[level])) / 2)


def melt_pool(x: Inputs, level: int) -> Fields:
    """The temperature around a moving laser, after Rosenthal, on an unstructured mesh."""
    (s, t), (travel, lane, power) = scattered(level).T, between(x, (0.35, 0.8), (0.35, 0.65), (1, 2))
    distance = np.sqrt((s - travel) ** 2 + (t - lane) ** 2 + (0.07, 0.05)[level] ** 2)
    return 300 + 60 * power / distance * np.exp(-10 * travel * (distance + s - travel))


def seismogram(x: Inputs, level: int) -> Fields:
    """Two wavelets at each of three stations."""
    (t,), (speed, ratio, depth) = _centres((100, 300)[level]), _columns(x, 2, (1.8, 2.6), (1.6, 1.9), (0.1, 0.4))
    first = np.hypot(depth, np.array([[0.3], [0.5], [0.7]])) / speed * (1.02, 1)[level]
    phases = [(t - arrival) / (0.028, 0.022)[level] for arrival in (first, ratio * first)]
    return sum(size * (1 - 2 * phase**2) * np.exp(-(phase**2)) for size, phase in zip((0.5, 1), phases, strict=True))
