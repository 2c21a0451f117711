"""The map from the user's inputs onto [−1, 1]: linear, or logarithmic for an input that spans decades."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from dcjax._inputs.kinds import Angle, Category, Kind
from dcjax._inputs.names import NO_NAMES, Names
from dcjax._inputs.tables import input_name
from dcjax._runtime.arrays import as_working, is_traced, largest, namespace, stop_gradient, working_dtype
from dcjax._runtime.trees import pytree, static

# Inputs that agree to about six digits, in half-widths of the design.
SAME_INPUT = 1e-5
# Over a narrower range a logarithm is nearly straight, and the kernel's own bend is enough.
LEAST_RATIO = 20
# The likelihood ratio that the logarithm must reach. Uniform draws reach it less than once in this many designs.
LEAST_ODDS = 20
# A geometric sequence needs no such odds. This is how far its values may stray, as a share of the range.
GEOMETRIC = 0.02
# Kolmogorov's statistic that n uniform draws exceed once in a hundred times is this over √n.
KOLMOGOROV = 1.63


@pytree
class Box:
    """A plain input is standardised as (warp(x, knee) − centre) / radius. Any other kind has its own coordinates."""

    knee: Float[Any, " inputs"]
    """Positive for an input that is modelled in its logarithm."""
    centre: Float[Any, " inputs"]
    radius: Float[Any, " inputs"]
    varying: tuple[int, ...] = static()
    kinds: tuple[Kind, ...] = static(default=())

    @property
    def reals(self) -> list[int]:
        """The plain numbers that vary. Their coordinates come first."""
        return [k for k in self.varying if not (self.kinds and self.kinds[k])]

    @property
    def others(self) -> list[tuple[int, Angle | Category]]:
        """The angles, and then the categories that vary, the narrowest first."""
        found = [(k, kind) for k, kind in enumerate(self.kinds) if kind is not None and k in self.varying]
        return sorted(found, key=lambda pair: pair[1].width if isinstance(pair[1], Category) else 0)

    @property
    def sources(self) -> Int[np.ndarray, " varying"]:
        """The input that each coordinate comes from."""
        return np.array(self.reals + [k for k, kind in self.others for _ in range(kind.width)], int)

    @property
    def continuous(self) -> int:
        """How many coordinates come before those of the categories."""
        return len(self.reals) + sum(kind.width for _, kind in self.others if isinstance(kind, Angle))

    def standardise(self, x: Float[Any, "m inputs"]) -> Float[Any, "m varying"]:
        """The inputs as the processes see them."""
        reals = ((warp(x, self.knee) - self.centre[None]) / self.radius[None])[:, np.array(self.reals, int)]
        others = [kind.coordinates(x[:, k], self.centre[k], self.radius[k]) for k, kind in self.others]
        return namespace(reals).hstack([reals, *others]) if others else reals

    def unstandardise(self, u: Float[Any, "m width"]) -> Float[Any, "m inputs"]:
        """All the inputs as the user gave them, from points that may also have features."""
        xp, columns = namespace(u, self), np.arange(len(self.centre))
        is_real = np.isin(columns, self.reals)
        scaled = u[:, np.maximum(np.cumsum(is_real) - 1, 0)] * is_real[None]
        x = unwarp(self.centre[None] + self.radius[None] * scaled, self.knee[None])
        for k, kind in self.others:
            values = kind.values(u[:, np.flatnonzero(self.sources == k)], self.centre[k], self.radius[k])
            x = xp.where(columns[None] == k, values[:, None], x)
        return x

    def filled(self, unit: Float[np.ndarray, "*m inputs"]) -> Float[np.ndarray, "*m inputs"]:
        """Takes the unit cube evenly onto the box. Its arrays must be NumPy's."""
        x = unwarp(self.centre + self.radius * (2 * unit - 1), self.knee)
        for k, kind in enumerate(self.kinds):
            if isinstance(kind, Category):
                x[..., k] = kind.quantiles(unit[..., k])
        return x


def warp(x: Float[Any, "m inputs"], knee: Float[Any, " inputs"]) -> Float[Any, "m inputs"]:
    """asinh(x / knee), a logarithm that is also defined at zero and below. Where the knee is zero, x itself."""
    xp, logarithmic = namespace(x, knee), knee[None] > 0
    return xp.where(logarithmic, xp.asinh(x / xp.where(logarithmic, knee[None], 1)), x)


def unwarp(t: Float[Any, "*batch inputs"], knee: Float[Any, "*#batch inputs"]) -> Float[Any, "*batch inputs"]:
    """The inverse of `warp`."""
    xp = namespace(t, knee)
    return xp.where(knee > 0, knee * xp.sinh(xp.where(knee > 0, t, 0)), t)


def knees(x: Float[Any, "runs inputs"]) -> Float[Any, " inputs"]:
    """A knee for each input whose distinct values are spread evenly in their logarithm, and zero for the others."""
    xp = namespace(x)
    x, greatest = xp.sort(x, axis=0), abs(x).max(0)
    smallest = xp.where(x != 0, abs(x), xp.inf).min(0)
    wide = (greatest / LEAST_RATIO >= smallest) & (x[-1] > x[0])
    # With one sign the knee lies far below the runs. Otherwise zero comes about a decade below the smallest.
    knee = xp.where(wide, smallest / xp.where((x[0] > 0) | (x[-1] < 0), 1000, 4), 1)
    knee = xp.maximum(knee, greatest * (4 / xp.finfo(x.dtype).max))
    t = xp.asinh(x / knee[None])
    width, log_width = (xp.where(wide, values[-1] - values[0], 1) for values in (x, t))

    new = xp.diff(t, axis=0, prepend=t[:1]) > 1e-6
    steps = new.sum(0)
    even = xp.cumsum(new, axis=0) / xp.maximum(steps, 1)[None]
    unevenness = abs((x - x[:1]) / width[None] - even).max(0)
    log_unevenness = abs((t - t[:1]) / log_width[None] - even).max(0)
    # The two extremes fix the range, so only the values between them are evidence.
    log_density_ratio = xp.log(width / log_width)[None] - xp.log(xp.hypot(x, knee[None]))
    log_odds = xp.where(new & (even < 1), log_density_ratio, 0).sum(0)
    convincing = (log_odds > np.log(LEAST_ODDS)) | (log_unevenness < GEOMETRIC)
    by_chance = KOLMOGOROV / xp.sqrt(steps + 1)
    evener = log_unevenness < xp.clip(by_chance, unevenness / 2, unevenness)
    return xp.where(wide & convincing & evener, knee, 0)


def enclosing_box(
    xs: Sequence[Float[Any, "_ inputs"]], knee: Float[np.ndarray, " inputs"] | None = None, names: Names = NO_NAMES
) -> Box:
    """The box around all runs. An input that differs only by rounding, within and between levels, does not vary."""
    xp, limits = namespace(xs), np.finfo(working_dtype())
    exact_knee = (knees(stop_gradient(xp.vstack(xs))) if knee is None else knee) * names.are_plain(xs[0].shape[1])

    def rounded(values: Float[Any, " inputs"]) -> Float[Any, " inputs"]:
        # Queries are standardised in the working precision, and must meet the runs there.
        return as_working(values).astype(float)

    knee = rounded(exact_knee)
    ts = [warp(x, knee) for x in xs]
    low, high = -largest(-xp.vstack(ts)), largest(xp.vstack(ts))
    centre, radius = low / 2 + high / 2, high / 2 - low / 2
    within = xp.stack([xp.ptp(t, axis=0) for t in ts]).max(0)
    varies = (within > 4 * np.finfo(float).eps * abs(centre)) | (radius > SAME_INPUT * abs(centre))
    for k, kind in enumerate(names.kinds):
        if kind is not None:
            is_own, (middle, half) = np.arange(len(centre)) == k, kind.extent(xp.vstack(xs)[:, k])
            centre, radius = xp.where(is_own, middle, centre), xp.where(is_own, half, radius)
            varies = xp.where(is_own, half > 0, varies)
    centre, radius = rounded(centre), rounded(xp.where(varies, radius, xp.where(centre == 0, 1, abs(centre))))
    if is_traced(xs):
        return Box(knee, centre, radius, tuple(range(len(centre))), names.kinds)
    unresolved = (radius == 0) | (exact_knee > 0) & ((knee < limits.tiny) | (abs(centre) + radius > np.log(limits.max)))
    if unresolved.any():
        name = input_name(names, unresolved.argmax())
        raise ValueError(f"{name} is too small for {working_dtype()}; rescale it, or switch on jax_enable_x64.")
    return Box(knee, centre, radius, tuple(map(int, np.flatnonzero(varies | ~varies.any()))), names.kinds)
