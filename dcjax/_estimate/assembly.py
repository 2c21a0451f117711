"""The second pass over the fields: from weights on the runs back to whole fields, and so to a model's arrays."""

from collections.abc import Sequence
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from dcjax._decode.patterns import Frame, Layer
from dcjax._estimate.local import LocalRecipe, local_changes, local_recipe, lower_basis
from dcjax._estimate.repeats import noise_of
from dcjax._estimate.state import LevelFit
from dcjax._estimate.truncation import ERROR_MODES, TruncationError, truncation_error, unwitnessed_variance, witnesses
from dcjax._fields.blocks import Halo, Reader
from dcjax._fields.centring import Block
from dcjax._model.model import NO_LOCAL_LINK, Diagnostics, Level, LocalLink
from dcjax._model.posterior import without_weightless
from dcjax._runtime.arrays import at_cells, cleared, is_traced, largest, namespace, possibly, ratio, root
from dcjax._runtime.compiling import where_arrays_lie
from dcjax._runtime.devices import first_rows
from dcjax._runtime.padding import padded


class _LevelRecipe(NamedTuple):
    """One level's fields, as weights on the runs that it uses."""

    used: Int[Any, " used"] | None
    """None for the first few, which spares a copy of them."""
    weights: list[Float[Any, "_ used"]]
    """Of its basis vectors, and of its truncation error's modes, scatter and leftover."""
    mean_weights: Float[Any, " levels"]
    loo_variance: Float[Any, " rank"]


class _Recipe(NamedTuple):
    """All that the step of the second pass needs."""

    levels: list[_LevelRecipe]
    offsets: Float[Any, "last_levels runs"]
    quantity_weights: Float[Any, " quantities"]
    witnesses: list
    local: LocalRecipe | None


def _level_recipe(fit: LevelFit, error: TruncationError, starts: np.ndarray) -> _LevelRecipe:
    runs, used = starts[len(fit.gain)], None
    weights = [part[:, :runs] for part in (fit.vectors, error.modes, error.scatter, error.leftover)]
    # A nested level draws only on its own runs and their partners.
    if not is_traced(weights) and 2 * len(nonzero := np.flatnonzero(np.vstack(weights).any(0))) < runs:
        used, weights = nonzero, [part[:, nonzero] for part in weights]
    return _LevelRecipe(used, weights, error.mean_weights[: len(starts) - 1], fit.loo.variance.mean(0))


def _sum_of_squares(rows: Float[Any, "rows *cells"]) -> Float[Any, "*cells"]:
    return np.einsum("i...,i...->...", rows, rows) if namespace(rows) is np else (rows**2).sum(0)


def _unlinked_rows(recipe: _Recipe) -> int:
    """A linked level's pass also serves the levels below, unless they have had their own."""
    return len(recipe.local.vectors) if recipe.local is not None and len(recipe.offsets) > 1 else 0


@where_arrays_lie
def _fields_of(block: Block, recipe: _Recipe, halo: Halo | None = None) -> list[Any]:
    """The arrays of a `Frame` in some cells, then the lower levels' vectors without a local link, then the offsets."""
    xp, statistics, pinned = namespace(block), block.statistics, block.pinned[-1]
    unwitnessed = (
        at_cells(pinned, partial(unwitnessed_variance, recipe.witnesses), block.anomalies) if recipe.witnesses else 0
    )
    # Pinned cells are about to be cleared, but their neighbours' stencils read the lower levels there.
    uncleared = lower_basis(recipe.local, block.anomalies) if recipe.local and possibly(pinned) else None
    anomalies, found = cleared(block.anomalies, pinned), []
    for f, level in enumerate(recipe.levels):
        runs = anomalies[: level.weights[0].shape[1]] if level.used is None else anomalies[level.used]
        # The vectors have a product of their own, so that a traced mean does not depend on the error bars.
        vectors, cuts = xp.tensordot(level.weights[0], runs, 1), np.cumsum([len(part) for part in level.weights[1:-1]])
        modes, *others = xp.split(xp.tensordot(xp.vstack(level.weights[1:]), runs, 1), cuts)
        in_modes, scatter, leftover = map(_sum_of_squares, (modes, *others))
        gaps = statistics.gap_variance[f]
        if possibly(statistics.gap_odds[f] > 0):
            # The processes count a filled value as evidence, so the variance is raised to that of fewer runs.
            gaps = gaps + statistics.gap_odds[f] * (
                xp.tensordot(level.loo_variance, vectors**2, 1) + in_modes + scatter
            )
        in_pinned = unwitnessed + gaps if f == len(recipe.levels) - 1 else 0
        irreducible = xp.maximum(leftover - in_modes - scatter, 0) + xp.where(pinned, in_pinned, gaps)
        if possibly(level.mean_weights != 0):
            modes = modes + xp.tensordot(
                padded(level.mean_weights[None], ERROR_MODES), xp.nan_to_num(statistics.mean), 1
            )
        found.append((vectors, modes, root(scatter), root(irreducible)))
    vectors, *errors = zip(*found, strict=True)
    cell_weights = block.cell_weights(ratio(recipe.quantity_weights, largest(recipe.quantity_weights)))
    offsets = xp.tensordot(recipe.offsets, anomalies, 1) + statistics.mean[-len(recipe.offsets) :]
    vectors = xp.concatenate(vectors)
    unlinked = vectors[:0]
    if recipe.local is not None and halo is not None:
        lower = vectors[: len(recipe.local.vectors)] if uncleared is None else uncleared
        changes = local_changes(recipe.local, anomalies, lower, block.cell_weights(recipe.quantity_weights), halo)
        unlinked = vectors[: _unlinked_rows(recipe)]
        vectors, offsets = vectors + changes[:-1], [*offsets[:-1], offsets[-1] + changes[-1]]
    return [vectors, *map(xp.stack, errors), cell_weights, unlinked, *offsets]


def _lower_frames(top: Frame, unlinked: Float[Array, "lower_latents *field"], fits: Sequence[LevelFit]) -> list[Frame]:
    """Those of levels that were read together with a linked one. On a CPU they share its memory."""
    return [
        Frame(
            vectors=first_rows(unlinked, len(fit.loadings)),
            error_modes=first_rows(top.error_modes, count),
            error_std=first_rows(top.error_std, count),
            irreducible_std=first_rows(top.irreducible_std, count),
            cell_weights=top.cell_weights,
        )
        for count, fit in enumerate(fits[:-1], 1)
    ]


def _diagnostics(fit: LevelFit) -> Diagnostics:
    residual, span, count = fit.model.residual, fit.model.data.span, len(fit.loo_errors)
    energy = ratio(residual.sizes, residual.sizes[0]) ** 2
    unit = 1 / span.weights[0] if len(span.weights) == 1 else 1
    return Diagnostics(
        runs=count,
        rank=(residual.sizes[: residual.rank] > 0).sum(),
        explained=1 - ratio(energy[residual.rank :].sum(), energy.sum()),
        loo_rmse=unit * root(ratio(fit.loo_errors.mean(), span.survey.cells[-1])) if count > 1 else np.inf,
    )


def assemble(
    fits: Sequence[LevelFit], readers: Sequence[Reader], local: LocalLink | None
) -> tuple[tuple[Level, ...], tuple[Layer, ...], tuple[Frame, ...]]:
    """The levels, and the two fields of their `Basis`."""
    cells = max(prod(reader.mesh.shape) for reader in readers)
    links = [*[NO_LOCAL_LINK] * (len(fits) - 1), local or NO_LOCAL_LINK]
    errors = [truncation_error(fit, len(fits), cells, link.error_ratio) for fit, link in zip(fits, links, strict=True)]
    frames: list[Frame] = []
    offsets: list[Array] = []
    for reader in readers:
        count, data = len(reader.sources), fits[len(reader.sources) - 1].model.data
        recipe = _Recipe(
            levels=[_level_recipe(fits[f], errors[f], reader.starts) for f in range(count)],
            offsets=namespace(data.coordinates).stack(
                [fit.offset[: reader.starts[-1]] for fit in fits[len(offsets) : count]]
            ),
            quantity_weights=data.span.weights,
            witnesses=witnesses(data) if reader.can_pin[-1] and possibly(data.span.survey.pinned > 0) else [],
            local=local_recipe(fits[-1], local) if local and count == len(fits) else None,
        )
        latents = len(fits[count - 1].loadings)
        leading = [(latents,), (count, ERROR_MODES), (count,), (count,), (), (_unlinked_rows(recipe),)]
        leading += [()] * len(recipe.offsets)
        halo = partial(reader.halo, weights=data.span.weights, sample=data.span.survey.stencils)
        fields = reader.build(leading, _fields_of, recipe, halo=halo if recipe.local else None)
        frame, unlinked = Frame(*fields[:5]), fields[5]
        frames += [*_lower_frames(frame, unlinked, fits), frame] if len(unlinked) else [frame]
        offsets += fields[6:]
    levels, layers = [], []
    for f, (fit, error, offset, link) in enumerate(zip(fits, errors, offsets, links, strict=True)):
        data, posterior = fit.model.data, fit.posterior
        posterior = posterior if is_traced(posterior) else without_weightless(posterior)
        levels.append(Level(posterior, fit.model.feature_map, *fit.model.link, link, _diagnostics(fit)))
        noise = noise_of(data.repeats, data.merge, readers[min(f, len(readers) - 1)])
        layers.append(Layer(offset, fit.gain, error.floor, error.slope, noise))
    return tuple(levels), tuple(layers), tuple(frames)
