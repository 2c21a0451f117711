"""The scatter between runs that repeat an input, as in stochastic kriging (Ankenman, Nelson and Staum, 2010)."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcjax._decode.patterns import Noise
from dcjax._fields.blocks import Reader
from dcjax._fields.centring import Block
from dcjax._fields.span import Span
from dcjax._inputs.pairing import Design
from dcjax._runtime.arrays import namespace, ratio, root, stop_gradient, unit_of
from dcjax._runtime.compiling import where_arrays_lie
from dcjax._runtime.padding import padded
from dcjax._runtime.sparse import Sparse, selection

NOISE_MODES = 6
# The prior's deviation of the change in log variance from the middle of the box to a face.
TREND_DEVIATION = 0.7


class Repeats(NamedTuple):
    """A level's repeats. A new run at u has the covariance `exp(u · trend) · scatterᵀ scatter`."""

    contrasts: tuple[Sparse, Sparse]
    """They take the runs of all levels to this level's rows, and its distinct runs to the same rows, each scaled."""
    scatter: Float[Any, "rows k"]
    trend: Float[Any, " inputs"]
    share: Float[Any, " n"]
    """The noise left in each distinct run's mean, as a multiple of the scatter's covariance."""


def _trend(x: Float[Any, "n inputs"], variances: Float[Any, " n"], freedom: Float[Any, " n"]) -> Float[Any, " inputs"]:
    """A ridge regression of the log variance on the inputs. A variance on ν degrees has a log of precision ν/2."""
    xp, weights = namespace(x, variances), freedom / 2
    # A run whose repeats agree exactly would have an infinite say.
    logs = xp.log(ratio(variances, variances @ freedom / freedom.sum()) + 0.05)
    centred = x - weights @ x / weights.sum()
    normal = (centred.T * weights) @ centred + np.eye(x.shape[1]) / TREND_DEVIATION**2
    return xp.linalg.solve(normal, centred.T @ (weights * logs))


def measure_repeats(design: Design, start: int, merge: Sparse, span: Span) -> Repeats | None:
    """The repeats of a level whose rows begin at `start`, if it has any."""
    rows, count = len(design.group), len(design.x)
    if not design.repeated:
        return None
    xp, members = namespace(span.coordinates), selection(design.group, count)
    deviations = (span.coordinates[start : start + rows] - members @ (merge @ span.coordinates)) * members.values[
        :, None
    ]
    counts = members.T @ np.ones(rows)
    relative = deviations / unit_of(deviations)
    trend = _trend(design.x, ratio(members.T @ (relative**2).sum(1), counts - 1), counts - 1)
    factors = xp.exp(design.x @ trend)
    scale = members @ (factors * (counts - 1).sum()) ** -0.5
    contrasts = (
        Sparse(np.arange(rows), start + np.arange(rows), scale, (rows, merge.shape[1])),
        Sparse(members.rows, members.columns, scale, members.shape),
    )
    return Repeats(contrasts, deviations * scale[:, None], trend, factors / counts)


@where_arrays_lie
def _noise_fields(block: Block, contrasts: tuple[Sparse, Sparse], merge: Sparse, rotation: Any) -> list[Any]:
    xp, runs = namespace(block), padded(block.anomalies, merge.shape[1])
    deviations = contrasts[0] @ runs - contrasts[1] @ (merge @ runs)
    modes = xp.tensordot(rotation.T, deviations, 1)
    return [modes, root((deviations**2).sum(0) - (modes**2).sum(0))]


def noise_of(repeats: Repeats | None, merge: Sparse, reader: Reader) -> Noise | None:
    """The scatter as fields, from one more pass over the runs."""
    if repeats is None:
        return None
    rotation = namespace(repeats).linalg.svd(stop_gradient(repeats.scatter), full_matrices=False)[0][:, :NOISE_MODES]
    rotation = padded(rotation, len(rotation), NOISE_MODES)
    modes, std = reader.build([(NOISE_MODES,), ()], _noise_fields, repeats.contrasts, merge, rotation)
    return Noise(modes, std, repeats.trend)
