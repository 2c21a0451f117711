"""Cheap fields that were really computed at the query inputs."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax.fields import inner_products, mean_field, unit_of
from dcjax.host import is_traced, warn, working_dtype
from dcjax.latents import Given, Givens, by_level
from dcjax.model import Model, frame_of, latent_gain
from dcjax.queries import as_field

Known = dict[int, Float[Array, "m *field"]]


def check_known(model: Model, known: Any, count: int, bare: bool, top: int) -> Known:
    """The known fields by level. A bare array is the cheapest level's."""
    if known is None:
        return {}
    checked = {}
    for level, values in (known if isinstance(known, Mapping) else {0: known}).items():
        if level not in range(top):
            raise ValueError(
                f"known has a field for level {level!r}; only levels below {top}, the predicted one, can help."
            )
        offset, values = model.levels[level].offset, as_field(model, level, values, f"known[{level}]")
        values = values[None] if bare and values.shape == offset.shape else values
        if values.shape != (count, *offset.shape):
            raise ValueError(
                f"known[{level}] has shape {values.shape}; pass one field of that level a point, "
                f"{(count, *offset.shape)}."
            )
        if not is_traced((values, offset)) and (broken := ~np.isfinite(values) & ~np.isnan(offset)).any():
            raise ValueError(
                f"known[{level}] is not finite in run {np.argwhere(broken)[0, 0]}; repeat it, or predict without it."
            )
        if model.schema.view and model.schema.one_mesh:
            warn(
                f"known[{level}] changes nothing, since a probe or a functional cannot tell the latents from so few "
                "values. Pass the whole field to the whole model."
            )
            continue
        if top == len(model.levels) - 1 and not is_traced(model) and level in model.left_out:
            warn(
                f"known[{level}] changes nothing, since the model left that level out. "
                "To force it in, fit with Config(without=['selection'])."
            )
        checked[int(level)] = values.astype(working_dtype())
    return checked


def project(model: Model, known: Known) -> Givens:
    """Each known level's latents: the projection of its field, less the lower levels' part, on its own basis."""
    givens = {}
    for f, values in known.items():
        frame, gain = frame_of(model, f), latent_gain(model, f)
        start, unit = len(gain) - model.levels[f].bank.rank, unit_of(frame.basis)
        rows = frame.basis[: len(gain)] / unit
        overlap = inner_products(rows, rows[start:], frame.metric) * gain[:, None]
        lengths = jnp.diag(overlap[start:])[None]
        lengths = jnp.where(lengths > 0, lengths, jnp.inf)
        direct = inner_products(
            jnp.nan_to_num(values - model.levels[f].offset[None]) / unit, rows[start:], frame.metric
        )
        givens[f] = Given(direct / lengths, overlap[:start] / lengths)
    return givens


def remainder(
    model: Model, known: Known, top: int, latents: Float[Array, "m latents"]
) -> tuple[Array | float, np.ndarray]:
    """What the known fields hold beyond their bases, as it enters the predicted field, and which levels it completes.

    It can be carried up only where the levels share a mesh.
    """
    parts: dict[int, Array] = {}

    def carried(f: int) -> Array | float:
        # A cell that a level holds constant stays so.
        free = frame_of(model, f).metric[None] > 0
        return sum(jnp.where(free, model.levels[f].gain[g] * part, 0) for g, part in parts.items())

    for f in sorted(known) if model.schema.one_mesh else ():
        own = mean_field(model, f, jnp.hstack(by_level(model, latents)[: f + 1]))
        parts[f] = jnp.nan_to_num(known[f] - own - carried(f))
    return carried(top), np.isin(np.arange(top + 1), list(parts))
