"""Which derivatives a fit takes: those that are known, that agree with the values, and that it can afford."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from dcjax._fields.gradients import Gradients
from dcjax._fields.runs import values_at
from dcjax._inputs.box import Box
from dcjax._inputs.names import Names
from dcjax._inputs.tables import input_name
from dcjax._labels.checks import Data
from dcjax._meshes.meshes import FieldMesh
from dcjax._meshes.schema import Schema
from dcjax._plan.disagreement import disagreements
from dcjax._runtime.arrays import as_working, like_numpy, ratio, root
from dcjax._runtime.compiling import through_xla
from dcjax._runtime.padding import bucket, padded, some_rows
from dcjax._runtime.reporting import warn
from dcjax.config import Config

SAMPLED_CELLS, MOST_NAMED = 128, 6
# A level's values and derivatives together are at most this many times `sparse_above`.
ROWS_FOR_RUNS = 2


@like_numpy()
def _tangents(box: Box, x: Float[jax.Array, "runs inputs"]) -> Float[jax.Array, "runs varying"]:
    """No coordinate depends on two inputs, so one derivative serves all."""
    return jax.jvp(box.standardise, (x,), (jnp.ones_like(x),))[1]


def _known_rows(x: Float[np.ndarray, "runs inputs"], dy: np.ndarray, box: Box) -> Gradients:
    """In an order that favours no run. A category has no derivative, and an input that never varies is ignored."""
    moves = through_xla(_tangents, *as_working((box, padded(x, bucket(len(x))))), small=True)[: len(x)].astype(float)
    owned = box.sources == np.arange(x.shape[1])[:, None]
    unit = abs(moves).max(0) @ owned.T
    lengths = unit * root(ratio(moves, unit @ owned) ** 2 @ owned.T)
    known = np.array([~np.isnan(own).reshape(len(own), -1).all(1) for own in dy])
    by_input = np.lexsort(x.T[::-1])
    runs, inputs = np.random.default_rng(0).permutation(np.argwhere((known & (lengths > 0))[by_input])).reshape(-1, 2).T
    steps = 1 / lengths[by_input[runs], inputs]
    return Gradients(dy, by_input[runs], inputs, steps, moves[by_input[runs]] * owned[inputs] * steps[:, None])


def _sample(y: Any, gradients: Gradients, mesh: FieldMesh) -> tuple[np.ndarray, np.ndarray]:
    """The values and the derivatives at some cells that have any, with each quantity at one spread."""
    cells = np.flatnonzero(np.any([~np.isnan(own).all(0) for own in gradients.dy], axis=0))
    cells = cells[some_rows(len(cells), SAMPLED_CELLS)]
    values = values_at(y, np.arange(len(gradients.dy)), cells)
    labels, values = mesh.labels.flat[cells], np.where(np.isfinite(values), values, np.nan)
    squares = np.ma.masked_invalid(values).var(0).filled(0)
    spread = root(ratio(np.bincount(labels, squares), np.bincount(labels)))[labels]
    spread = np.where(spread > 0, spread, spread.max() or 1)
    return values / spread, gradients.at(cells) / spread


def _warn_of(found: dict[int, float | None], names: Names, level: int) -> None:
    named = [
        input_name(names, column) + ("" if factor is None else f" (a factor of {factor:.2g} would mend it)")
        for column, factor in found.items()
    ]
    listed = ", ".join(named[:MOST_NAMED]) + f" and {len(named) - MOST_NAMED} more" * (len(named) > MOST_NAMED)
    warn(
        f"The gradients of level {level} disagree with its values in {listed}, and are left out there. Check their "
        "signs, their units, and that their axes are (runs, inputs, *field). If they are right, the field varies "
        "faster than the runs resolve."
    )


def _affordable(gradients: Gradients, rows: Float[np.ndarray, "m cells"], most: int) -> Int[np.ndarray, " most"]:
    """Steep inputs keep their derivatives in more runs than flat ones do, after Bouhlel and Martins (2019)."""
    counts = np.bincount(gradients.inputs)
    steepness = root(ratio(np.bincount(gradients.inputs, np.nansum(rows**2, axis=1)), counts))
    turn = np.empty(len(rows))
    for column, count in enumerate(counts):
        turn[gradients.inputs == column] = np.arange(count) / (steepness[column] + 0.1 * steepness.mean() or 1)
    return np.sort(np.argsort(turn, kind="stable")[:most])


def chosen_gradients(data: Data, box: Box, schema: Schema, config: Config) -> list[Gradients | None]:
    """For each level."""
    chosen: list[Gradients | None] = [None] * len(data.xs)
    for f, dy in enumerate(data.gradients):
        if dy is None or not len((gradients := _known_rows(data.xs[f], dy, box)).runs):
            continue
        if len(dy) > config.sparse_above:
            warn(
                f"The gradients of level {f} are left out, since its {len(dy)} runs call for inducing points. Raise "
                "sparse_above to have them count."
            )
            continue
        values, rows = _sample(data.ys[f], gradients, schema.meshes[f])
        if found := disagreements(box.standardise(data.xs[f]), values, gradients, rows):
            _warn_of(found, data.inputs, f)
        if (agree := ~np.isin(gradients.inputs, list(found))).any():
            gradients, most = gradients.some(agree), ROWS_FOR_RUNS * config.sparse_above - len(dy)
            chosen[f] = gradients.some(_affordable(gradients, rows[agree], most))
    return chosen
