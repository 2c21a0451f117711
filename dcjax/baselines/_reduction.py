"""Fields as coordinates in the span of the runs, and weighted sums of runs as fields again."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float
from scipy import sparse

from dcjax.blocks import Reader
from dcjax.config import Rank
from dcjax.meshes import plain_mesh
from dcjax.residuals import count_for
from dcjax.runs import Runs
from dcjax.sources import Source
from dcjax.span import build_fields, measure_span
from dcjax.stored import fetch

Predictor = Callable[[Float[np.ndarray, "m inputs"]], Float[Array, "m *field"]]


class Data(NamedTuple):
    """What every rival is fitted to."""

    runs: Sequence[Runs]
    ys: Sequence[Any]
    rank: Rank


class _Stacked:
    """The levels as one array of runs, without a copy."""

    def __init__(self, ys: Sequence[Any]) -> None:
        self.ys, self.dtype = ys, ys[-1].dtype
        self.shape = (sum(y.shape[0] for y in ys), *ys[-1].shape[1:])

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return np.concatenate([fetch(y, index) for y in self.ys])


class Reduction:
    """The distinct runs of all levels, about their common mean."""

    def __init__(self, data: Data) -> None:
        stacked = _Stacked(data.ys) if len(data.ys) > 1 else data.ys[0]
        self.reader = Reader([Source(stacked, plain_mesh(tuple(stacked.shape[1:])))], [False])
        span, survey = measure_span(self.reader)
        if survey.gaps[0].any():
            raise ValueError("ys has runs with NaN in some cells, which a rival cannot skip; remove those runs.")
        self.merge = sparse.block_diag([runs.merge for runs in data.runs], format="csr")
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
        mixes = (weights + (1 - weights.sum(1, keepdims=True)) / weights.shape[1]) @ self.merge
        return build_fields(
            self.reader, [(len(mixes),)], lambda block, _: [mixes @ block.anomalies + block.statistics.mean]
        )[0]

    def from_scores(self, predicted: Float[np.ndarray, "m rank"], known: Sequence[np.ndarray]) -> Array:
        """The fields that have these scores, given the `known` ones from `scores`."""
        return self.fields(predicted @ np.vstack(known).T / len(self.coordinates))
