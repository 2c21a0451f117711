"""From a model whose levels are a convergence study to one of the field at mesh size zero."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import sparse

from dcjax._decode.basis import Basis
from dcjax._decode.decoder import Decoder
from dcjax._decode.limit import Correction, Limit
from dcjax._decode.pointwise import clipped
from dcjax._decode.resampling import Interpolated, reads_masked
from dcjax._geometry.bodies import padded_rows
from dcjax._geometry.taps import Taps
from dcjax._meshes.meshes import interpolation
from dcjax._model.composing import map_bases
from dcjax._model.float32 import usable
from dcjax._model.model import Model, field_shape, legend_for
from dcjax._plan.convergence import Study, study
from dcjax._predict.domain import inputs_of_runs
from dcjax._predict.prediction import predict_mean
from dcjax._runtime.arrays import as_working, is_traced
from dcjax._runtime.devices import eagerly
from dcjax._runtime.padding import some_rows
from dcjax._runtime.processes import collective, on_host
from dcjax._runtime.reporting import quietly, warn

STUDIED_RUNS, MISFIT_MODES = 32, 6
Sizes = tuple[float | None, ...]


def limit_in(model: Model) -> Limit | None:
    """Its decoder for mesh size zero, if it has one."""
    return next((node for node in model.decoder.nodes() if isinstance(node, Limit)), None)


def _checked_sizes(given: Any, levels: int, order: Any) -> Sizes:
    if order is not None and not (isinstance(order, Real) and 0 < float(order) < np.inf):
        raise ValueError(f"order is {order!r}; pass the scheme's order of convergence, such as 2.")
    if np.shape(given) != (levels,):
        raise ValueError(f"mesh_sizes is {given!r}; pass one for each of the {levels} levels, coarsest first.")
    sizes = tuple(None if size is None else float(size) for size in given)
    known = np.array([size for size in sizes if size is not None])
    if sizes[-1] is None or not (np.isfinite(known).all() and known.min() > 0 and (np.diff(known) < 0).all()):
        raise ValueError(
            f"mesh_sizes is {list(sizes)}; pass positive sizes that fall from level to level, such as 1 / n for n "
            "cells along a side."
        )
    if len(known) < (3 if order is None else 2):
        raise ValueError(
            f"The model has {len(known)} levels with a mesh size. It takes three to estimate the order of convergence, "
            "and two if you pass order, such as order=2."
        )
    return sizes


def _between(model: Model, source: int, target: int) -> sparse.csr_array | None:
    """The interpolation from one level's cells to another's, or None if they are the same."""
    schema = model.plan.schema
    if schema.view and schema.one_mesh or not schema.view and schema.meshes[source].same_as(schema.meshes[target]):
        return None
    if schema.view or (matrix := interpolation(schema.meshes[source], schema.meshes[target])) is None:
        remedy = "extrapolate the whole model, and probe that" if schema.view else "fit with coords for both"
        raise ValueError(f"The cells of levels {source} and {target} do not correspond; {remedy}.")
    return matrix


def _through(decoder: Decoder, matrix: sparse.csr_array, shape: tuple[int, ...]) -> Decoder:
    entries, cells = matrix.tocoo(), matrix.shape[0]
    index = padded_rows(entries.row, entries.col, np.zeros(cells, int))
    weights = padded_rows(entries.row, entries.data, np.zeros(cells))
    absent = reads_masked(decoder.like, index, weights) | ~weights.any(1)
    taps = Taps(index.reshape(*shape, -1), weights, np.zeros((cells, 0, index.shape[1])))
    rows, offset = np.arange(cells).reshape(shape), jnp.where(absent, np.nan, 0).reshape(shape)
    return Interpolated(decoder, as_working(jnp.asarray(rows)), as_working(offset), 0, as_working(taps))


def with_limit(model: Model, correction: Correction, sizes: Sizes, order: float | None, findings: tuple) -> Model:
    """The model of the finest level, corrected by its difference from the next."""
    top, finest, fine = len(model.levels) - 1, model.decoder, None
    below = max(f for f, size in enumerate(sizes[:-1]) if size is not None)
    highest = {node.part: node for node in finest.nodes() if isinstance(node, Basis)}
    coarse = map_bases(finest.at_level(below), lambda basis: basis.among(highest[basis.part]))
    if (up := _between(model, below, top)) is not None:
        # The difference is taken on the coarse mesh, as by Roache and Knupp (1993).
        fine = _through(finest, up @ _between(model, top, below), finest.like.shape)
        coarse = _through(coarse, up, finest.like.shape)
    limit = Limit(finest, fine, coarse, correction, sizes, order, findings)
    return replace(model, decoder=clipped(limit, model.plan.transform))


def _moved(fields: Float[np.ndarray, "runs cells"], matrix: sparse.csr_array | None) -> np.ndarray:
    """NaN where the source has no value."""
    return fields if matrix is None else np.where(np.diff(matrix.indptr) > 0, (matrix @ fields.T).T, np.nan)


def _labels(model: Model) -> np.ndarray:
    schema = model.plan.schema
    return np.zeros(field_shape(model), int) if schema.view else schema.meshes[-1].labels


def _finding(name: str, found: Study, is_given: bool) -> str:
    if found.order is None:
        return f"The levels{name} are not converging, so the finest level stands for the limit, with wide error bars."
    if np.isinf(found.order):
        return f"The levels{name} have converged already."
    source = "given" if is_given else "estimated"
    return f"The levels{name} are extrapolated to mesh size zero, with the {source} order {found.order:.3g}."


@collective
@eagerly()
def extrapolate(model: Model, mesh_sizes: Sequence[float | None], *, order: float | None = None) -> Model:
    """A model of the field that the solver would give at mesh size zero, on the cells of the top level.

    It applies Richardson's rule to the two finest levels, and its error bars count the uncertainty of that rule.

    Args:
        model: A model whose levels are one solver on ever finer meshes.
        mesh_sizes: The size of a cell or a time step at each level, in any one unit. Their ratios may be uneven. None
            leaves out a level that is no part of the study.
        order: The scheme's order of convergence. By default the three finest levels give one for each quantity.

    Warns:
        UserWarning: If the levels are not converging. The mean is then the finest level's, and the bars are wide.
    """
    model = usable(model)
    if is_traced(model):
        raise TypeError("extrapolate studies the levels in plain Python; call it outside jit, vmap and grad.")
    sizes, top = _checked_sizes(mesh_sizes, len(model.levels), order), len(model.levels) - 1
    if limit := limit_in(model):
        if model.plan.schema.view:
            raise ValueError("This view is of a model that is extrapolated already; extrapolate the whole one again.")
        model = replace(model, decoder=limit.finest)
    studied = {f: size for f, size in enumerate(sizes) if size is not None}
    levels, x, labels = list(studied)[-3:], inputs_of_runs(model, top), _labels(model)
    with quietly():
        x = x[some_rows(len(x), STUDIED_RUNS)]
        fields = [on_host(predict_mean(model, x, level=f)).astype(float).reshape(len(x), -1) for f in levels]
    # All are seen from the coarsest mesh, so that its interpolation is no part of their differences.
    up = _between(model, levels[0], top)
    fields = [_moved(_moved(own, _between(model, f, levels[0])), up) for f, own in zip(levels, fields, strict=True)]
    known, variables = np.isfinite(sum(fields)).all(0), legend_for(model).variables
    constants, misfit, findings = np.zeros((3, labels.size)), np.zeros(fields[0].shape), []
    for label in (quantities := np.unique(labels)):
        cells = labels.ravel() == label
        name = variables[label].name if len(variables) == len(quantities) else f"quantity {label}"
        of = f" of {name}" * (len(quantities) > 1)
        if not (cells & known).any():
            raise ValueError(f"The levels {levels} share no cells{of}; extrapolate a model of what they all hold.")
        found = study([own[:, cells & known] for own in fields], [studied[f] for f in levels], order)
        constants[:, cells], misfit[:, cells & known] = [[found.factor], [found.doubt], [found.scatter]], found.misfit
        findings.append(_finding(of, found, order is not None))
        if found.order is None:
            warn(f"{findings[-1]} Check mesh_sizes, and that the levels differ only in their mesh, or add a finer one.")
    # Where no level differs from another, as under a boundary condition, nothing is in doubt.
    constants[2] *= ~known | (np.ptp(fields, axis=0) > 0).any(0)
    # The leading patterns, scaled to hold each cell's whole misfit.
    modes = np.linalg.eigh(misfit @ misfit.T)[1].T[-MISFIT_MODES:] @ misfit / np.sqrt(len(x))
    constants[2] = np.sqrt(constants[2] ** 2 + (np.mean(misfit**2, axis=0) - (modes**2).sum(0)).clip(0))
    factor, doubt, scatter = constants.reshape(3, *labels.shape)
    correction = as_working(Correction(factor, doubt, modes.reshape(-1, *labels.shape), scatter))
    return with_limit(
        model, jax.device_put(correction), sizes, None if order is None else float(order), tuple(findings)
    )
