"""The field's limits, and the root in which it is modelled."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcjax._runtime.arrays import namespace


class Transform(NamedTuple):
    """A value y is modelled as the `power`-th root of y − `origin`. The root keeps its sign, so every value has one."""

    low: float | None = None
    high: float | None = None
    power: int = 1
    origin: float = 0.0

    @property
    def bounded(self) -> bool:
        """Whether there is a limit on either side."""
        return self.low is not None or self.high is not None

    @property
    def unbounded(self) -> "Transform":
        """The same root, with no limits."""
        return self._replace(low=None, high=None)

    def clip(self, values: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
        """The nearest values within the limits."""
        return namespace(values).clip(values, self.low, self.high) if self.bounded else values

    def forward(self, values: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
        """From the user's units to the modelled ones. At the origin, the gradient is taken as zero."""
        if self.power == 1:
            return values
        xp, distance = namespace(values), values.astype(float) - self.origin
        return xp.sign(distance) * xp.where(distance == 0, 1, abs(distance)) ** (1 / self.power)

    def backward(self, roots: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
        """To the user's units, and within the limits."""
        return self.clip(roots if self.power == 1 else self.origin + roots * abs(roots) ** (self.power - 1))


IDENTITY = Transform()


def within(bounds: Any) -> Transform:
    """The transform that only keeps to the `bounds` argument of `fit`."""
    if bounds is None:
        return IDENTITY
    pair = isinstance(bounds, list | tuple) or np.ndim(bounds) == 1
    limits = [one.item() if getattr(one, "shape", None) == () else one for one in bounds] if pair else []
    if len(limits) != 2 or not all(one is None or isinstance(one, Real) for one in limits):
        raise TypeError(
            f"bounds is {bounds!r}; pass two numbers for the whole field, or None for one, as in (0, None)."
        )
    low, high = (float(end if one is None else one) for one, end in zip(limits, (-np.inf, np.inf), strict=True))
    if not low < high:
        raise ValueError(f"bounds is {bounds!r}; pass the lower limit first, and a higher one second.")
    return Transform(low if np.isfinite(low) else None, high if np.isfinite(high) else None)
