"""Small simulators whose cheap level has other physics. Inputs lie in the unit cube, and level 0 is the cheap one."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.integrate import cumulative_trapezoid, solve_ivp

Inputs = Float[np.ndarray, "runs inputs"]
Fields = Float[np.ndarray, "runs *field"]


def between(x: Inputs, *ranges: tuple[float, float]) -> list[Float[np.ndarray, "runs 1"]]:
    """Each input, taken to its range."""
    return [low + (high - low) * column[:, None] for column, (low, high) in zip(x.T, ranges, strict=True)]


def _history(rate: Callable, start: list, end: float, points: int) -> Float[np.ndarray, "variables runs points"]:
    """Integrate every run at once."""
    state = np.stack(np.broadcast_arrays(*start))

    def flat_rate(t: float, flat: np.ndarray) -> np.ndarray:
        return np.ravel(rate(t, *flat.reshape(state.shape)))

    times = np.linspace(0, end, points + 1)[1:]
    found = solve_ivp(flat_rate, (0, end), state.ravel(), "DOP853", times, rtol=1e-9, atol=1e-11)
    return found.y.reshape(len(state), -1, points)


def duffing(x: Inputs, level: int) -> Fields:
    """A forced oscillator: a linear spring under a hardening one."""
    damping, hardening, force, frequency = between(x, (0.2, 0.6), (0.05, 0.4), (0.3, 0.8), (0.6, 1.0))

    def rate(t: float, u: np.ndarray, v: np.ndarray) -> list:
        return [v, force * np.cos(frequency * t) - damping * v - u - level * hardening * u**3]

    return _history(rate, [np.zeros_like(force), 0], 12, 120)[0]


def pendulum(x: Inputs, level: int) -> Fields:
    """Small angles under large ones: the cheap level is right for a gentle release, and wrong for a high one."""
    release, length, damping = between(x, (0.1, 2.2), (0.8, 1.3), (0.05, 0.4))

    def rate(_: float, angle: np.ndarray, speed: np.ndarray) -> list:
        return [speed, -(np.sin(angle) if level else angle) / length - damping * speed]

    return _history(rate, [release, 0], 10, 100)[0]


def airfoil(x: Inputs, level: int) -> Fields:
    """Pressure around a Joukowski section: potential flow, under a compressible one with a boundary layer.

    The fine level has the Kármán–Tsien rule, loses lift to Thwaites' momentum thickness, and flattens where it stalls.
    """
    attack, thickness, camber, mach = between(x, (0, 0.12), (0.08, 0.16), (0, 0.08), (0.1, 0.45))
    turn, centre = np.linspace(0, 2 * np.pi, 162)[1:-1], -thickness + 1j * camber
    radius, tail = abs(1 - centre), np.angle(1 - centre)
    circle = centre + radius * np.exp(1j * (turn + tail))
    stretch = abs(1 - circle**-2.0)
    speed = 2 * abs(np.sin(turn + tail - attack) + np.sin(attack - tail)) / stretch
    if not level:
        return 1 - speed**2
    layer = np.sqrt((speed**5 * stretch)[:, :80].mean(1, keepdims=True)) / speed[:, 4:5] ** 3
    lost = 0.06 * layer * (attack - tail) * (1 - np.exp(-8 * np.sin(turn / 2) ** 2))
    pressure = 1 - (2 * (np.sin(turn + tail - attack) + np.sin(attack - tail) - lost) / stretch) ** 2
    beta, stalled = np.sqrt(1 - mach**2), 1 / (1 + np.exp((turn - 4 * layer * (attack + thickness) / 1.5) / 0.1))
    return pressure / (beta + mach**2 / (1 + beta) * pressure / 2) * (1 - stalled)


def cantilever(x: Inputs, level: int) -> Fields:
    """The deflection of a tapered beam: Euler–Bernoulli under the elastica."""
    tip, spread, taper, axial = between(x, (0.2, 2), (0, 2), (0, 0.6), (-0.4, 0.4))
    s = np.linspace(0, 1, 80)
    angle = np.zeros((len(x), len(s)))
    for _ in range(200):
        cosine, sine = (np.cos(angle), np.sin(angle)) if level else (1, 0)
        shear = cumulative_trapezoid((tip + spread * (1 - s)) * cosine + axial * sine, s, initial=0)
        angle += 0.3 * (cumulative_trapezoid((shear[:, -1:] - shear) / (1 - taper * s), s, initial=0) - angle)
    return cumulative_trapezoid(np.sin(angle) if level else angle, s, initial=0)


def reactor(x: Inputs, level: int) -> Fields:
    """The product along a tube. The cheap level omits the heat of reaction, so it is right only near the inlet."""
    first, second, heat, cooling, feed = between(x, (1, 3), (0.2, 1), (0.2, 1.5), (0.5, 3), (0.7, 1.3))

    def rate(_: float, a: np.ndarray, b: np.ndarray, temperature: np.ndarray) -> list:
        made, spent = first * a * np.exp(0.3 * temperature), second * b * np.exp(1.5 * temperature)
        return [-made, made - spent, level * heat * (0.3 * made + 2 * spent) - cooling * temperature]

    return _history(rate, [feed, 0, 0], 2, 90)[1]


def predators(x: Inputs, level: int) -> Fields:
    """Two populations. The cheap level has no crowding and predators that never tire, so it tells little."""
    growth, appetite, death, capacity = between(x, (0.8, 1.2), (0.8, 1.4), (0.3, 0.6), (2, 4))

    def rate(_: float, prey: np.ndarray, hunters: np.ndarray) -> list:
        eaten = appetite * prey * hunters / (1 + level * 0.6 * prey)
        return [growth * prey * (1 - level * prey / capacity) - eaten, 0.8 * eaten - death * hunters]

    return _history(rate, [np.ones_like(growth), 0.5], 9, 50).swapaxes(0, 1)


def unrelated(x: Inputs, level: int) -> Fields:
    """A cheap level that is another simulator altogether."""
    return cantilever(x, 1) if level else duffing(x[:, ::-1], 0)[:, :80]


def epidemic(x: Inputs, level: int, rng: np.random.Generator) -> Fields:
    """The share infected each day: the mean-field equations, under a chain-binomial model of 2,000 people."""
    contact, recovery, seeded = (column[:, 0] for column in between(x, (0.25, 0.5), (0.08, 0.16), (0.01, 0.04)))
    people, days = 2000, []
    infected = np.round(people * seeded)
    healthy = people - infected
    for _ in range(60):
        force = contact * infected / people
        if level:
            new = rng.binomial(healthy.astype(int), 1 - np.exp(-force))
            cured = rng.binomial(infected.astype(int), 1 - np.exp(-recovery))
        else:
            new, cured = healthy * force, infected * recovery
        healthy, infected = healthy - new, infected + new - cured
        days.append(infected / people)
    return np.transpose(days)


def queue(x: Inputs, level: int, rng: np.random.Generator) -> Fields:
    """The length of a queue through a rush hour: one random day with long steps, under the mean of 20 with short."""
    base, rush, service = between(x, (4, 8), (4, 12), (8, 12))
    steps, days = (4, 20) if level else (1, 1)
    length, lengths = np.zeros((len(x), days)), []
    for t in np.arange(40 * steps) / steps:
        arrivals = np.broadcast_to(base + rush * np.exp(-(((t - 12) / 6) ** 2)), length.shape)
        length = np.maximum(length + rng.poisson(arrivals / steps) - rng.poisson(service / steps, length.shape), 0)
        lengths.append(length.mean(1))
    return np.transpose(lengths[steps - 1 :: steps])
