"""Decoders that apply one increasing function to every cell: a root undone, and limits."""

from jaxtyping import Array, Float

from dcjax._decode.beliefs import Beliefs, Given
from dcjax._decode.branches import Branches
from dcjax._decode.decoder import Cells, Decoder, Normals
from dcjax._fields.transform import Transform
from dcjax._runtime.trees import pytree, static


@pytree
class Pointwise(Decoder):
    """A subclass gives `decode`, and its inverse `encode`."""

    inner: Decoder

    def decode(self, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """From the inner decoder's values to this one's. It must not decrease."""
        raise NotImplementedError

    def at_cells(self, cells: Cells, all_levels: bool) -> Decoder:
        return self.map(lambda inner: inner.at_cells(cells, all_levels))

    def branches(self, given: Given) -> Branches:
        rows, read = self.inner.branches(given)
        return Branches(rows, lambda block: [one._replace(through=(*one.through, self)) for one in read(block)])

    def quantiles(self, beliefs: Beliefs, normals: Normals, shares: Float[Array, " q"]) -> Float[Array, "m q *field"]:
        return self.decode(self.inner.quantiles(beliefs, normals, shares))


@pytree
class Root(Pointwise):
    """The inner field is the signed `power`-th root of this one's distance from an origin."""

    power: int = static()
    origin: float = static()

    def decode(self, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return Transform(power=self.power, origin=self.origin).backward(values)

    def encode(self, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return Transform(power=self.power, origin=self.origin).forward(values)

    @property
    def cell_weights(self) -> Float[Array, "*field"]:
        return self.inner.cell_weights**self.power

    def describe(self) -> list[str]:
        of = f"its distance from {self.origin:g}" if self.origin else "its values"
        line = f"The field is modelled in the {'square' if self.power == 2 else 'cube'} root of {of}."
        return [*self.inner.describe(), line]


@pytree
class Clip(Pointwise):
    """The inner field, held within limits."""

    low: float | None = static()
    high: float | None = static()

    def decode(self, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return values.clip(self.low, self.high)

    def encode(self, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return values

    def confined(self, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return self.decode(values)

    def describe(self) -> list[str]:
        return [*self.inner.describe(), f"The field is kept within the bounds {(self.low, self.high)}."]


def rooted(decoder: Decoder, transform: Transform) -> Decoder:
    """With the transform's root undone, if it has one."""
    return decoder if transform.power == 1 else Root(decoder, transform.power, transform.origin)


def clipped(decoder: Decoder, transform: Transform) -> Decoder:
    """Within the transform's limits, if it has any."""
    return Clip(decoder, transform.low, transform.high) if transform.bounded else decoder
