"""Whether a root or an alignment is worth a trial, from the sample of cells that the fit has already read."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from dcjax._fields.span import span_of
from dcjax._meshes.charts import LEAST_POINTS, holds_quantities
from dcjax._meshes.meshes import FieldMesh
from dcjax._model.posterior import Posterior, each_kernel, kernels_alone
from dcjax._plan.linear import Fitted, distinct_rows
from dcjax._process.kriging import left_out_predictor
from dcjax._runtime.arrays import as_working, ratio
from dcjax._runtime.compiling import through_xla
from dcjax._runtime.padding import some_rows
from dcjax.kernels import Kernel

LEAST_RUNS, MOST_RUNS = 4, 96
# A level whose leave-one-out error is below this share of its spread is left as it is. A top level with fewer runs than
# the second, and than a cheaper level, has errors of many kinds. It needs a share that is larger in proportion.
GOOD_ENOUGH, ENOUGH_RUNS = 0.005, 100
# An input's relevance is taken over this step, and every input keeps this much of an even share.
STEP, EVEN_SHARE = 0.1, 0.2
# Over the runs, a Gaussian step between two cells has a steadiness of 2/π. One that a feature passes now and then has
# less. These are the limits for the step itself, and for its change from the usual one.
STEADY_STEP, STEADY_CHANGE = 0.56, 0.5
# Over this share of the mesh, a feature's step stands out from noise that hides it between neighbours.
STRIDE = 0.04
# Neighbours must differ by less than this share of what any two cells do. Otherwise the cells are in no order.
MOST_ROUGHNESS = 0.8


class Glimpse(NamedTuple):
    """Some runs of a level, at some of its cells."""

    inputs: Float[np.ndarray, "runs varying"]
    cells: Int[np.ndarray, " cells"]
    fields: Float[np.ndarray, "runs cells"]
    """In the user's units."""
    weights: Float[np.ndarray, " cells"]


def richest(fitted: Fitted) -> int:
    """The level with the most runs."""
    return int(np.argmax([len(design.x) for design in fitted.runs.designs]))


def _roughness(posterior: Posterior, steps: Float[Any, "inputs width"]) -> Float[Any, "kernels inputs"]:
    """The prior variance of a second difference in the middle of the box. It is blind to a trend, and grows as ℓ⁻⁴."""

    def along(kernel: Kernel, step: Float[Any, " width"]) -> Float[Any, ""]:
        points, difference = jnp.stack([-step, 0 * step, step]), jnp.array([1, -2, 1], step.dtype)
        matrix = kernel(points, points)
        return jnp.maximum(difference @ matrix @ difference, jnp.finfo(step.dtype).eps * matrix.sum())

    return each_kernel(posterior, lambda kernel: jax.vmap(partial(along, kernel))(steps))


def relevant_inputs(
    fitted: Fitted, level: int, rows: Int[np.ndarray, " rows"], alone: bool = False
) -> Float[np.ndarray, "rows varying"]:
    """Standardised inputs, each scaled by how fast the kernels vary along it: the richest level's, or its own."""
    posterior, inputs = fitted.fits[level if alone else richest(fitted)].posterior, len(fitted.task.box.sources)
    steps = as_working(STEP * np.eye(inputs, posterior.points.shape[1]))
    roughness = through_xla(_roughness, kernels_alone(posterior), steps, small=True)
    roughness = roughness[np.array(posterior.kernel_index)[:, 0]]
    rates = np.exp(posterior.weights[:, 0] @ np.log(roughness.clip(min=1e-30)) / 4)
    shares = (1 - EVEN_SHARE) * rates / rates.sum() + EVEN_SHARE / inputs
    design = fitted.runs.designs[level]
    return design.x[design.group[rows]] * shares / np.linalg.norm(shares)


def glimpse(fitted: Fitted, level: int) -> Glimpse | None:
    """None if the level has too few runs to judge by, or too little error to gain from."""
    fit, rows = fitted.fits[level], distinct_rows([fitted], level)
    limit = GOOD_ENOUGH * (1 if level == richest(fitted) else max(ENOUGH_RUNS / len(rows), 1))
    if len(rows) < LEAST_RUNS or fit.loo_errors.mean() <= limit**2 * fit.model.data.coordinates.var(0).sum():
        return None
    rows, survey = rows[some_rows(len(rows), MOST_RUNS)], span_of(fitted.runs.spans, level).survey
    cells = np.asarray(survey.sampled)
    fields = fitted.model.plan.transform.unbounded.backward(survey.samples[level][rows])
    weights = np.broadcast_to(fitted.cell_weights(level), fitted.task.schema.meshes[level].shape).flat[cells]
    if not (whole := np.isfinite(fields).all(0) & (weights > 0)).any():
        return None
    return Glimpse(relevant_inputs(fitted, level, rows), cells[whole], fields[:, whole], weights[whole])


def _neighbours(mesh: FieldMesh, cells: Int[np.ndarray, " cells"]) -> Iterator[Int[np.ndarray, "pairs 2"]]:
    """Pairs of these cells of the same quantity and station: the closest, and on a fine mesh some a stride apart."""
    columns, dimensions = [], 0
    indices = np.unravel_index(cells, mesh.sizes) if mesh.sizes else ()
    for size, points, labelled, index in zip(mesh.sizes, mesh.axes, holds_quantities(mesh), indices, strict=True):
        if labelled or size < LEAST_POINTS:
            columns.append(10.0 * index[:, None])
        else:
            columns.append(
                index[:, None] / size if points is None else ratio(points[index], np.ptp(points, axis=0).max())
            )
            dimensions += columns[-1].shape[1]
    if not dimensions:
        return
    tree = KDTree(np.hstack(columns))
    within_stride = int(np.median(tree.query_ball_point(tree.data[::8], STRIDE, return_length=True)))
    for first in [2] + [within_stride] * (within_stride > 3**dimensions):
        distance, nearest = tree.query(tree.data, range(first, first + 2 * dimensions))
        yield np.c_[np.nonzero(distance < 1)[0], nearest[distance < 1]]


def _is_unsteady(seen: Glimpse, pairs: Int[np.ndarray, "pairs 2"]) -> bool:
    """Whether the cells that are hard to predict are steep in a few runs, and not in the others."""
    fields = seen.fields * seen.weights
    fields = ratio(fields, np.ptp(fields))
    steps = fields[:, pairs[:, 0]] - fields[:, pairs[:, 1]]
    if not len(pairs) or np.mean(steps**2) >= MOST_ROUGHNESS**2 * 2 * fields.var(1).mean():
        return False
    errors = np.mean((left_out_predictor(seen.inputs)(fields) - fields) ** 2, axis=0)[pairs].sum(1)

    def steadiness(values: Float[np.ndarray, "runs pairs"]) -> float:
        return float(ratio(ratio(abs(values).mean(0) ** 2, np.mean(values**2, axis=0)) @ errors, errors.sum()))

    return steadiness(steps) < STEADY_STEP or steadiness(steps - np.median(steps, axis=0)) < STEADY_CHANGE


def seems_to_move(fitted: Fitted) -> bool:
    """Whether the richest level shows a moving feature, or the top one, where it may be sharper."""
    meshes = fitted.task.schema.meshes
    for level in sorted({richest(fitted), len(fitted.fits) - 1}):
        seen = glimpse(fitted, level)
        if seen and any(_is_unsteady(seen, pairs) for pairs in _neighbours(meshes[level], seen.cells)):
            return True
    return False
