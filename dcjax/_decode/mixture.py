"""Two accounts of one field, weighed by their leave-one-out errors."""

import jax
from jaxtyping import Array, Float

from dcjax._decode.basis import Basis
from dcjax._decode.beliefs import Given
from dcjax._decode.branches import Branch, Branches
from dcjax._decode.decoder import Cells, Decoder
from dcjax._runtime.arrays import is_traced
from dcjax._runtime.trees import pytree, static


@pytree
class Mixture(Decoder):
    """The field is the rival's with the probability `weight`, and otherwise the plain one's."""

    plain: Decoder
    rival: Decoder
    weight: Float[Array, ""]
    plain_rmse: Float[Array, ""]
    """The top level's leave-one-out error without the rival."""
    rival_name: str = static()
    alone: bool = static()
    """Whether the weight is one. The plain decoder is then not evaluated, but stays for `refit`."""

    @property
    def inner_decoders(self) -> list[Decoder]:
        return [self.rival] if self.alone else [self.plain, self.rival]

    @property
    def cell_weights(self) -> Float[Array, "*field"]:
        return self.plain.cell_weights

    def _rival_leads(self) -> bool:
        return self.alone or not is_traced(self.weight) and float(self.weight) >= 0.5

    @property
    def leading(self) -> Basis:
        return (self.rival if self._rival_leads() else self.plain).leading

    def describe(self) -> list[str]:
        weighed = (
            f"{self.rival_name} has {float(self.weight):.0%} of the weight; without it, the top level's leave-one-out "
            f"RMSE was {float(self.plain_rmse):.3g}."
        )
        return [*self.rival.describe(), weighed, *([] if self._rival_leads() else self.plain.describe())]

    def at_cells(self, cells: Cells, all_levels: bool) -> Decoder:
        return self.map(lambda inner: inner.at_cells(cells, all_levels))

    def encode(self, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return values

    def branches(self, given: Given) -> Branches:
        if self.alone:
            return self.rival.branches(given)
        weight = self.weight
        if given.key is not None:
            own, rest = jax.random.split(given.key)
            weight, given = jax.random.bernoulli(own, weight).astype(weight.dtype), given._replace(key=rest)
        rows, reads = zip(self.plain.branches(given), self.rival.branches(given), strict=True)

        def read(blocks: tuple) -> list[Branch]:
            members = zip((1 - weight, weight), reads, blocks, strict=True)
            return [one._replace(weight=share * one.weight) for share, own, block in members for one in own(block)]

        return Branches(rows, read)
