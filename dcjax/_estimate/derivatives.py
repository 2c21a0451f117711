"""What gradients add to a level: derivatives of its residual, and a basis that they have widened.

Gradients are planned in Python, so all of this is NumPy.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dcjax import respca
from dcjax._estimate.state import DerivativeData, LevelData, LowerLevels, Residual
from dcjax._fields.gradients import Gradients
from dcjax._fields.span import RESOLUTION, Span
from dcjax._inputs.pairing import Design
from dcjax._model.posterior import derivative_moments
from dcjax._runtime.arrays import as_working, kept, ratio, root
from dcjax._runtime.compiling import through_xla
from dcjax._runtime.padding import bucket, padded
from dcjax._runtime.sparse import selection

# The derivatives' length in the principal components, as a share of the values'. Inexact ones deserve less.
SHARES = (1, 0.1, 0.01)
# A basis without a run is sought among this many times as many components.
REACH = 3


def derivative_data(
    design: Design, gradients: Gradients | None, start: int, span: Span, lower: LowerLevels
) -> DerivativeData | None:
    """Of a level whose rows of derivatives begin at `start`. Those of the lower levels are predicted."""
    if gradients is None or not len(used := np.flatnonzero(design.group[gradients.runs] >= 0)):
        return None
    runs, tangents, count = design.group[gradients.runs[used]], gradients.tangents[used], len(used)
    latents = variances = np.zeros((count, 0))
    for fit in lower.fits:
        feature_map = fit.model.feature_map
        points = np.hstack([design.x, lower.latents[:, : len(feature_map)] @ feature_map])[runs]
        rows = [padded(part, bucket(count)) for part in (points, np.hstack([tangents, latents @ feature_map]))]
        mean, variance = through_xla(derivative_moments, fit.posterior, *as_working(rows))
        latents, variances = np.hstack([latents, mean[:count]]), np.hstack([variances, variance[:count]])
    chosen = selection(start + used, len(span.coordinates))
    return DerivativeData(runs, tangents, chosen, chosen @ span.coordinates, latents, variances)


class _Basis(NamedTuple):
    """The principal components of the values, and of the derivatives times a step."""

    step: float
    left: Float[np.ndarray, "n+m components"]
    singular: Float[np.ndarray, " components"]
    directions: Float[np.ndarray, "components k"]
    rank: int
    missed: Float[np.ndarray, "n components"]
    """Of each run, by the basis that the others would give."""


def _missed(scores: Float[np.ndarray, "n+m components"], runs: Int[np.ndarray, " m"], rank: int) -> np.ndarray:
    """What is left of each run, once it is projected onto the leading components of the other runs' rows."""
    count, near = len(scores) - len(runs), scores[:, : REACH * rank]
    missed, gram = scores[:count] * count / max(count - 1, 1), near.T @ near
    for run, offset in enumerate(missed[:, : REACH * rank]):
        own = near[count:][runs == run]
        energy, axes = np.linalg.eigh(gram - np.outer(offset, near[run]) - own.T @ own)
        axes = axes[:, -rank:] * (energy[-rank:] > RESOLUTION**2 * gram[0, 0])
        offset -= axes @ (offset @ axes)
    return missed


def widened_pca(
    data: LevelData, rho: Float[np.ndarray, " lower_levels"], floor: float, count_for: Callable[..., int]
) -> Residual:
    """The principal components of a level's residual and its derivatives, in the balance that suits a left-out run."""
    own, lower, count = data.derivatives, data.lower, len(data.coordinates)
    assert own is not None
    values = respca.centre(respca.residual(data.coordinates, lower.coordinates, rho))[1]
    derivatives = respca.residual(own.coordinates, [own.lower_latents @ one for one in lower.loadings], rho)
    # A linear field has a third of its squared gradient as its variance over the box.
    even = (
        float(ratio(np.linalg.norm(values), np.linalg.norm(derivatives)) * (np.linalg.norm(values) > floor)) or 3**-0.5
    )

    def sizes_along(directions: Float[np.ndarray, "components k"]) -> Float[np.ndarray, " components"]:
        return root(((np.vstack([values, even * derivatives]) @ directions.T) ** 2).sum(0) / (2 * count))

    def basis_for(step: float) -> _Basis:
        left, singular, directions = respca.decompose(np.vstack([values, step * derivatives]))
        live = (singular > RESOLUTION * singular[0]) & (sizes_along(directions) > floor)
        left, singular, directions = left[:, kept(live)], (singular * live)[kept(live)], directions[kept(live)]
        rank = count_for(singular)
        return _Basis(step, left, singular, directions, rank, _missed(left * singular, own.runs, rank))

    # Among those that miss nothing, the first wins.
    best = min(map(basis_for, even * np.array(SHARES)), key=lambda one: max(np.linalg.norm(one.missed), floor))
    sizes = sizes_along(best.directions) * (best.singular > 0)
    order = np.r_[np.argsort(-sizes[: best.rank], kind="stable"), best.rank : len(sizes)]
    left, singular, directions, sizes = best.left[:, order], best.singular[order], best.directions[order], sizes[order]
    scale = np.where(np.arange(len(left)) < count, 1, best.step)[:, None]
    scores = ratio(left * singular / scale, sizes)
    dropped = scores[:count] * sizes * (np.arange(len(sizes)) >= best.rank)
    duals, outside = left * scale * ratio(sizes, singular), best.missed[:, order] - dropped
    return Residual(scores[:count], sizes, directions, best.rank, duals, outside, scores[count:])
