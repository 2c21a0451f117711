"""Fields as coordinates in the span of the runs, and weighted sums of runs as fields again."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from dcjax._estimate.residuals import count_for
from dcjax._fields.blocks import Reader
from dcjax._fields.centring import Block
from dcjax._fields.sources import Source
from dcjax._fields.span import measure_span
from dcjax._inputs.pairing import Design, averaging
from dcjax._meshes.meshes import plain_mesh
from dcjax._runtime.stored import fetch
from dcjax.config import Rank

Predictor = Callable[[Float[np.ndarray, "m inputs"]], Float[Array, "m *field"]]


class Data(NamedTuple):
    """What every rival is fitted to."""

    runs: Sequence[Design]
    ys: Sequence[Any]
    rank: Rank


class _Stacked:
    """The levels as one array of runs, without a copy."""

    def __init__(self, ys: Sequence[Any]) -> None:
        self.ys, self.dtype = ys, ys[-1].dtype
        self.shape = (sum(y.shape[0] for y in ys), *ys[-1].shape[1:])

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return np.concatenate([fetch(y, index) for y in self.ys])


def _mixed(block: Block, mixes: Float[Any, "m runs"]) -> list[Float[Any, "m *cells"]]:
    return [np.tensordot(mixes, block.anomalies, 1) + block.statistics.mean]


class Reduction:
    """The distinct runs of all levels, about their common mean."""

    def __init__(self, data: Data) -> None:
        stacked = _Stacked(data.ys) if len(data.ys) > 1 else data.ys[0]
        self.reader = Reader([Source(stacked, plain_mesh(tuple(stacked.shape[1:])))], [False])
        span = measure_span(self.reader)
        if span.survey.faults.any():
            raise ValueError("ys has runs with NaN in some cells, which a rival cannot skip; remove those runs.")
        starts = np.cumsum([0, *(len(runs.x) for runs in data.runs)])
        self.merge = averaging(
            np.hstack([runs.group + start for runs, start in zip(data.runs, starts, strict=False)]), int(starts[-1])
        )
        coordinates = self.merge @ span.coordinates
        self.coordinates = coordinates - coordinates.mean(0)
        self.data = data

    def scores(self) -> list[Float[np.ndarray, "n rank"]]:
        """Each level's principal component scores. Over all levels they have unit variance."""
        left, sizes, _ = np.linalg.svd(self.coordinates, full_matrices=False)
        rank = max(1, count_for(sizes[sizes > 1e-7 * sizes[0]], self.data.rank))
        cuts = np.cumsum([len(runs.x) for runs in self.data.runs])[:-1]
        return np.split(left[:, :rank] * np.sqrt(len(left)), cuts)

    def fields(self, weights: Float[np.ndarray, "m runs"]) -> Float[Array, "m *field"]:
        """The mean run plus weighted sums of the centred runs."""
        mixes = (self.merge.T @ (weights + (1 - weights.sum(1, keepdims=True)) / weights.shape[1]).T).T
        return self.reader.build([(len(mixes),)], _mixed, mixes)[0]

    def from_scores(self, predicted: Float[np.ndarray, "m rank"], known: Sequence[np.ndarray]) -> Array:
        """The fields that have these scores, given the `known` ones from `scores`."""
        return self.fields(predicted @ np.vstack(known).T / len(self.coordinates))
