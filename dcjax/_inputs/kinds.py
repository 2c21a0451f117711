"""Inputs that are no plain numbers. Each kind has coordinates in which near things are near, and a way back."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
from jaxtyping import Float

from dcjax._inputs.reals import real_array
from dcjax._runtime.arrays import is_traced, namespace

Label = str | bool | int | float
# A code that has passed through float32 is off by up to this share.
ROUNDING = 2e-7
MOST_LISTED = 30


@dataclass(frozen=True)
class Angle:
    """A point on a circle. Where the runs lie on a short arc, the circle is enlarged until that is two across."""

    period: float
    width = 2

    def extent(self, x: Float[np.ndarray, " runs"]) -> tuple[float, float]:
        """The middle of the runs' arc and half its length, or those of the whole circle."""
        turned = np.sort(x % self.period)
        gaps = np.diff(turned, append=turned[0] + self.period)
        arc = self.period - gaps.max()
        if not ROUNDING * self.period < arc < self.period / 2:
            return self.period / 2, self.period / 2
        return turned[gaps.argmax()] - arc / 2, arc / 2

    def _frame(self, radius: Float[Any, ""]) -> tuple[Float[Any, ""], Float[Any, ""]]:
        """The arc's mean height on the unit circle, and half its width."""
        xp, half_arc = namespace(radius), 2 * np.pi * radius / self.period
        return (1 + xp.cos(half_arc)) / 2, xp.sin(xp.minimum(half_arc, np.pi / 2))

    def coordinates(self, x: Float[Any, " m"], centre: Float[Any, ""], radius: Float[Any, ""]) -> Float[Any, "m 2"]:
        """Its cosine and its sine."""
        xp, (height, size) = namespace(x, centre), self._frame(radius)
        phase = 2 * np.pi * (x % self.period - centre) / self.period
        return xp.stack([xp.cos(phase) - height, xp.sin(phase)], axis=1) / size

    def values(self, u: Float[Any, "m 2"], centre: Float[Any, ""], radius: Float[Any, ""]) -> Float[Any, " m"]:
        """Within half a period of the centre."""
        height, size = self._frame(radius)
        return centre + namespace(u, centre).atan2(u[:, 1] * size, u[:, 0] * size + height) * self.period / (2 * np.pi)


def number_in(label: Any) -> float | None:
    """The number that a label is, or that it spells."""
    with suppress(ValueError, TypeError):
        return number if np.isfinite(number := float(label)) else None
    return None


def as_label(value: Any) -> Label | None:
    """A plain value that a file can hold, or None for one that is missing or is no single value."""
    if np.ndim(value) if hasattr(value, "ndim") else isinstance(value, list):
        return None
    value = value.item() if hasattr(value, "ndim") else value
    if value is None or type(value).__name__ == "NAType" or value != value:  # pandas.NA has no truth value.
        return None
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if type(value) in (str, bool, int, float) else str(value)


@dataclass(frozen=True)
class Category:
    """A corner of a cube for each label, so that none is nearer to another until a kernel learns that it is."""

    labels: tuple[Label, ...]

    @cached_property
    def codes(self) -> Float[np.ndarray, " labels"]:
        """What stands for each label in an array of numbers: its own number, or else the first that is free."""
        found: list[float] = []
        for number in map(number_in, self.labels):
            found.append(next(k for k in count() if k not in found) if number is None or number in found else number)
        return np.array(found, float)

    @property
    def width(self) -> int:
        """Two labels need one axis."""
        return 1 if len(self.labels) == 2 else len(self.labels)

    @property
    def has_text(self) -> bool:
        """Whether an array of numbers would lose the labels."""
        return any(isinstance(label, str) for label in self.labels)

    def extent(self, x: Float[Any, " runs"]) -> tuple[float, float]:
        """Of the codes."""
        return self.codes.min() / 2 + self.codes.max() / 2, np.ptp(self.codes) / 2

    def index(self, x: Float[Any, " m"]) -> Any:
        """The place of each code among the labels, or −1."""
        xp, codes = namespace(x), self.codes.astype(np.result_type(x.dtype, np.float32))
        distances = abs(x[:, None] - codes[None])
        return xp.where((distances <= ROUNDING * abs(codes[None])).any(1), distances.argmin(1), -1)

    def coordinates(self, x: Float[Any, " m"], centre: Any, radius: Any) -> Float[Any, "m width"]:
        """NaN for an unknown code, which only a traced input can be."""
        xp, index = namespace(x), self.index(x)[:, None]
        corners = xp.where(index == np.arange(len(self.labels))[None, -self.width :], 1, -1)
        return xp.where(index < 0, np.nan, corners.astype(centre.dtype))

    def values(self, u: Float[Any, "m width"], centre: Any, radius: Any) -> Float[Any, " m"]:
        """The code of the nearest corner."""
        xp = namespace(u)
        both = xp.hstack([-u, u]) if len(self.labels) == 2 else u
        return xp.asarray(self.codes, u.dtype)[both.argmax(1)]

    def quantiles(self, unit: Float[np.ndarray, "*m"], shares: Any = None) -> Float[np.ndarray, "*m"]:
        """The codes at some probabilities. By default the labels have equal shares."""
        shares = np.ones(len(self.labels)) if shares is None else shares
        ends = np.cumsum(shares[shares > 0]) / shares.sum()
        return self.codes[shares > 0][np.searchsorted(ends[:-1], unit, "right")]

    def encoded(self, values: Any, what: str) -> Float[Any, "*m"]:
        """The codes of some labels, or of codes. A missing one is NaN, and an unknown one is an error."""
        if is_traced(values):
            return values
        given = np.asarray(values, object if isinstance(values, list | tuple) else None)
        if given.dtype.kind in "biuf":
            numbers = real_array(values, what).astype(float).ravel()
            missing = np.isnan(numbers)
        else:
            known = {str(label): code for label, code in zip(self.labels, self.codes, strict=True)}
            labels = list(map(as_label, given.astype(object).flat))
            numbers = np.array([known.get(one) if isinstance(one, str) else one for one in labels], float)
            missing = np.array([one is None for one in labels], bool)
        index = self.index(numbers)
        if (unknown := (index < 0) & ~missing).any():
            listed = ", ".join(map(repr, self.labels[:MOST_LISTED])) + ", …" * (len(self.labels) > MOST_LISTED)
            raise ValueError(
                f"{what} has the unknown category {as_label(given.flat[unknown.argmax()])!r}; pass one of {listed}, "
                "or refit with runs of the new one."
            )
        return np.where(missing, np.nan, self.codes[index]).reshape(given.shape)

    def decoded(self, x: Float[np.ndarray, "*m"]) -> np.ndarray:
        """The labels of some codes, as objects."""
        return np.array([*self.labels, None], object)[self.index(np.ravel(x))].reshape(np.shape(x))


Kind = Angle | Category | None
"""None is a plain number."""
