"""Putting linear models together, and taking them apart again for a refit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from dcjax._decode.basis import Basis
from dcjax._decode.decoder import Decoder
from dcjax._decode.mixture import Mixture
from dcjax._decode.pointwise import clipped, rooted
from dcjax._decode.warp import Warp
from dcjax._inputs.box import Box
from dcjax._model.model import Ending, Model, Part, with_plain


def linear_model(part: Part, basis: Basis, box: Box, ending: Ending) -> Model:
    """A model of one part, which undoes what its plan did to the runs."""
    transform = part.plan.transform
    decoder = clipped(rooted(replace(basis, part="plain"), transform), transform)
    return Model({"plain": part}, decoder, box, ending)


def basis_of(model: Model, part: str = "plain") -> Basis:
    """The basis that reads a part's latents."""
    nodes = [*model.decoder.nodes(), model.geometry and model.geometry.nodes]
    return next(node for node in nodes if isinstance(node, Basis) and node.part == part)


def map_bases(decoder: Decoder, change: Callable[[Basis], Basis]) -> Decoder:
    """With a change to every basis that it holds."""
    return change(decoder) if isinstance(decoder, Basis) else decoder.map(lambda inner: map_bases(inner, change))


def part_alone(model: Model, part: str) -> Model | None:
    """One of its parts as a linear model, if it has that."""
    if part not in model.parts:
        return None
    return linear_model(model.parts[part], basis_of(model, part), model.box, model.ending)


def aligned_model(plain: Model, shapes: Model, motion: Model, warp: dict[str, Any], mixture: dict[str, Any]) -> Model:
    """The mixture of a plain model and an aligned one. The dicts hold the other fields of those two decoders."""
    own, theirs = plain.plan.transform, shapes.plan.transform
    offsets = tuple(theirs.forward(own.backward(layer.offset)) for layer in basis_of(plain).layers)
    bases = replace(basis_of(shapes), part="shapes"), replace(basis_of(motion), part="motion")
    members = rooted(basis_of(plain), own), rooted(Warp(*bases, offsets=offsets, **warp), theirs)
    decoder = clipped(Mixture(*members, rival_name="The alignment", **mixture), own)
    parts = plain.parts | {"shapes": shapes.parts["plain"], "motion": motion.parts["plain"]}
    return replace(plain, parts=parts, decoder=decoder)


def alignment_of(model: Model) -> tuple[dict[str, Any], dict[str, Any]]:
    """The two dicts from which `aligned_model` made it."""
    nodes = {type(node): node for node in model.decoder.nodes()}
    warp = {name: getattr(nodes[Warp], name) for name in ("places", "held", "chart", "grids", "cubature")}
    return warp, {name: getattr(nodes[Mixture], name) for name in ("weight", "plain_rmse", "alone")}


def with_basis(model: Model, **changes: Any) -> Model:
    """A linear model with changes to its basis."""
    return linear_model(model.parts["plain"], replace(basis_of(model), **changes), model.box, model.ending)


def with_irreducible_std(model: Model, std: Any) -> Model:
    """A linear model with this error at every input, on the top level's mesh."""
    *lower, top = basis_of(model).frames
    return with_basis(model, frames=(*lower, replace(top, irreducible_std=std)))


def with_further_error(model: Model, std: Any) -> Model:
    """With one more error at every input, in the user's units, in the top level of the plain part."""
    plain, transform = basis_of(model), model.plan.transform.unbounded
    typical, lost = transform.backward(np.asarray(plain.like, float)), np.array(plain.frame.irreducible_std)
    lost[-1] = np.hypot(
        lost[-1], np.nan_to_num(transform.forward(typical + std) - transform.forward(typical - std)) / 2
    )
    frame = replace(plain.frame, irreducible_std=jax.device_put(lost))
    new = replace(plain, frames=(*plain.frames[:-1], frame))
    return replace(model, decoder=map_bases(model.decoder, lambda basis: new if basis is plain else basis))


def with_variances_scaled(model: Model, factors: Sequence[float]) -> Model:
    """A linear model with a factor on the variance of each level's processes."""
    levels = (
        replace(level, posterior=replace(level.posterior, variance_scale=level.posterior.variance_scale * factor))
        for level, factor in zip(model.levels, factors, strict=True)
    )
    return with_plain(model, levels=tuple(levels))
