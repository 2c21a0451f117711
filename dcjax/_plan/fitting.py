"""The public ways to fit. Each gets a plan in its own way, and all call the same `estimate`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from dcjax._estimate.estimate import estimate_traced
from dcjax._estimate.level import Start
from dcjax._fields.transform import within
from dcjax._inputs.box import Box, enclosing_box
from dcjax._inputs.declared import Declared
from dcjax._inputs.reals import first_broken_run, in_place
from dcjax._labels.checks import Data, check_data
from dcjax._labels.gradients import UNTRACEABLE, with_gradients
from dcjax._meshes.maps import aligned
from dcjax._meshes.meshes import FieldMesh
from dcjax._meshes.remeshing import Remeshed, on_common_cells
from dcjax._meshes.schema import Schema, schema_for
from dcjax._model.composing import aligned_model, alignment_of, basis_of, part_alone, with_irreducible_std
from dcjax._model.float32 import usable
from dcjax._model.model import Model, Plan
from dcjax._plan.choosing import plan_and_estimate
from dcjax._plan.extrapolation import extrapolate, limit_in, with_limit
from dcjax._plan.geometry import with_geometry
from dcjax._plan.judging import reporting
from dcjax._plan.planning import designs_for, inherited_box, plan_from_shapes, start_from
from dcjax._plan.roots import check_limits
from dcjax._predict.domain import known_box
from dcjax._predict.prediction import predict_mean
from dcjax._runtime.arrays import as_working, is_traced, like_numpy, working_dtype
from dcjax._runtime.processes import collective
from dcjax._runtime.reporting import warn
from dcjax.config import Config


@collective
def fit(
    xs: Sequence[Any],
    ys: Sequence[Any],
    config: Config | None = None,
    *,
    coords: Sequence[Any] | None = None,
    quantities: Any = None,
    optimizer: Any = None,
    bounds: tuple[float | None, float | None] | None = None,
    categorical: Any = None,
    periods: Mapping[Any, float] | None = None,
    gradients: Sequence[Any] | None = None,
) -> Model:
    """Fit an emulator of the last level's field.

    Args:
        xs: For each fidelity, cheapest first, the inputs as `(runs, inputs)` in your own units. The columns of a data
            frame, or the entries of a dict or an `xarray.Dataset`, are matched by name, here and in every query.
        ys: For each fidelity, the fields as `(runs, *field)`, NaN or masked where a value is missing. Levels may have
            different meshes. Memory maps and h5py, netCDF4, Zarr and dask arrays are streamed, and JAX arrays stay on
            their devices: sharded ones give a sharded model. A `DataArray` or a `Dataset`, or a list with one a run,
            brings its coordinates as `coords` and its variables as `quantities`, unless you pass those.
        config: The settings. `Config.paper()` selects the paper's model.
        coords: For each level, the cells' positions as `(cells, dimensions)`, or a tuple with the positions
            along each axis of the field. `None`, for a level or an axis, means even spacing over a common range. A
            `Mesh` may stand for positions. Where each run has its own mesh or time steps, a level has a list with
            one such entry a run.
        quantities: The axis of the field that runs over quantities in different units, or an integer label for
            each cell (a list of such arrays if the meshes differ). Each quantity then counts equally.
        optimizer: An optax optimiser, to take the place of L-BFGS-B in the joint run.
        bounds: The field's physical limits, such as `(0, None)`. Means, draws and intervals stay within them.
        categorical: The inputs whose numbers are codes of categories, by name or by number. A column of text or of
            booleans, or a pandas `Categorical`, needs no mention.
        periods: The period of each input that is an angle, by name or by number, such as `{"angle": 360}`.
        gradients: For each level, None or the fields' derivatives by the inputs as `(runs, inputs, *field)`, NaN where
            they are unknown. A dict may give `(runs, *field)` for some inputs. They may be inexact.

    Warns:
        UserWarning: If runs have gaps or look failed, if the names of two levels differ, or if gradients disagree with
            the values or cannot be used.

    Raises:
        ValueError: If the data or the settings cannot be used. The message names the level, run and remedy.
        TypeError: If an argument is of the wrong kind, such as complex values or text among numbers.
    """
    if is_traced((xs, ys)):
        raise TypeError("fit plans in plain Python; inside jit, vmap or grad, call dcjax.refit or dcjax.fit_traceable.")
    config = Config() if config is None else config
    declared = Declared(categorical, periods)
    remeshed = on_common_cells(xs, ys, coords, lambda ys, _: check_data(xs, ys, declared=declared))
    remeshed = _with_gradients(remeshed, xs, ys, gradients)
    schema, transform = remeshed.schema(quantities), within(bounds)
    check_limits(remeshed.data.ys, transform)
    return with_geometry(plan_and_estimate(remeshed.data, schema, config, transform, optimizer=optimizer), remeshed)


@collective
def refit(
    model: Model,
    xs: Sequence[Any],
    ys: Sequence[Any],
    *,
    train: bool = False,
    coords: Sequence[Any] | None = None,
    quantities: Any = None,
    gradients: Sequence[Any] | None = None,
) -> Model:
    """Fit again after adding runs, from a model's hyperparameters, scales and choice of levels.

    Even without `train`, a level is trained again if its runs have doubled or its kernels' inputs have changed, and
    every level is if the runs cover a much wider or narrower box. In those cases, and with `train`, the root and the
    alignment are chosen again. The bounds stay, and a model from `extrapolate` is extrapolated again.

    It works inside `jit` and `grad`, where it keeps the model's plan: its links, and its ranks unless only the number
    of runs held them down. Traced inputs keep its box too, and an alignment keeps its maps. Gradients hold ρ and the
    hyperparameters fixed. Traced data cannot raise an error, so gaps, infinite values and repeated traced inputs give
    an infinite loss and variance.

    Args:
        model: The earlier model.
        xs: All inputs, old and new.
        ys: All fields, old and new.
        train: Optimise the hyperparameters from where they are, instead of keeping them.
        coords: As in `fit`. By default, those that the model was given, unless each run had its own.
        quantities: As in `fit`. By default, those that the model was given.
        gradients: As in `fit`, for all runs, old and new. They cannot be traced.
    """
    model = to_start_from(usable(model))
    remeshed = check_same_problem(model, xs, ys, coords, quantities, gradients)
    data, schema, limit = remeshed.data, remeshed.schema(quantities, model.plan.schema), limit_in(model)
    if not is_traced((model, data.xs, data.ys)):
        check_limits(data.ys, model.plan.transform)
        new = plan_and_estimate(data, schema, model.config, model.plan.transform, model, len(xs), train)
        new = with_geometry(new, remeshed)
        return extrapolate(new, limit.mesh_sizes, order=limit.order) if limit else new
    if any(dy is not None for dy in data.gradients):
        raise TypeError(UNTRACEABLE)
    if remeshed.has_own_meshes:
        raise TypeError("Meshes are mapped in plain Python; refit outside jit, vmap and grad.")
    new = _refit_traced(model, data, schema, train)
    realigned = "motion" in model.parts and all(map(FieldMesh.same_as, schema.meshes, model.plan.schema.meshes))
    if realigned or new.plan.transform.power > 1:  # Leave-one-out errors in the user's units need the values.
        new = reporting(new, [np.inf] * len(xs))
    new = _realigned(new, model, data, train) if realigned else new
    return with_limit(new, limit.correction, limit.mesh_sizes, limit.order, limit.findings) if limit else new


def to_start_from(model: Model) -> Model:
    """The model without what a view's fields do not share with the whole."""
    return part_alone(model, "plain") or model if model.plan.schema.view else model


def _kept_box(model: Model) -> Box:
    """In NumPy where its values are known, so that runs can be paired."""
    return model.box if is_traced(model.box) else known_box(model)


def _refit_traced(model: Model, data: Data, schema: Schema, train: bool) -> Model:
    shared = model.plan.shared_basis and schema.one_mesh
    plan, starts = replace(model.plan, schema=schema, shared_basis=shared), list(map(start_from, model.levels))
    keeps_box = is_traced((model, data.xs)) or "motion" in model.parts
    box = _kept_box(model) if keeps_box else inherited_box(model.box, data)
    if box is None:
        starts, train = [Start(start.link, start.local) for start in starts], True
    return _traced(plan, data, box, starts, train)


@like_numpy()
def _realigned(plain: Model, earlier: Model, data: Data, train: bool) -> Model:
    """With the shapes fitted to these runs, as the earlier maps align them. Their resampling error stays too."""
    (warp, mixture), ys = alignment_of(earlier), []
    chart, old, motion = warp["chart"], part_alone(earlier, "shapes"), part_alone(earlier, "motion")
    assert old is not None and motion is not None
    for f, (x, y) in enumerate(zip(data.xs, data.ys, strict=True)):
        lifted = chart.lifted(f, jnp.asarray(in_place(y, f"ys[{f}]"), working_dtype()))
        shifts = predict_mean(motion, jnp.asarray(x, working_dtype()), level=f)
        ys.append(aligned(lifted, shifts, chart.grids[f], warp["grids"][f], chart.axes))
    new = _traced(old.plan, data._replace(ys=ys), _kept_box(earlier), list(map(start_from, old.levels)), train)
    lost = jnp.maximum(*(basis_of(one).frame.irreducible_std for one in (new, old)))
    return aligned_model(plain, with_irreducible_std(new, lost), motion, warp, mixture)


def fit_traceable(xs: Sequence[Any], ys: Sequence[Any], config: Config, *, optimizer: Any = None) -> Model:
    """Fit from scratch as one compiled program, with `jaxopt.LBFGSB`, in a form that can sit inside your own `jit`.

    A traced function cannot raise on values. If the data has gaps or infinite values, or is not nested for the
    paper's model, the model comes back with an infinite loss and variance, and `converged` false. To fit many data
    sets use `jax.lax.map`: `jax.vmap` batches the Cholesky factorisations, which can hang on a CPU. Gradients hold
    ρ and the hyperparameters fixed.

    Args:
        xs: For each fidelity, cheapest first, the inputs as `(runs, inputs)`.
        ys: For each fidelity, the fields as `(runs, *field)`.
        config: One that fixes every shape: `Config.paper`, or any without `selection`, with ranks as counts.
        optimizer: An optax optimiser, to take the place of L-BFGS-B.
    """
    data = check_data(xs, ys)
    plan = plan_from_shapes(schema_for(data, None, None), config)
    return _traced(plan, data, None, [None] * len(xs), True, optimizer)


def check_same_problem(
    model: Model,
    xs: Sequence[Any],
    ys: Sequence[Any],
    coords: Any = None,
    quantities: Any = None,
    gradients: Any = None,
) -> Remeshed:
    """The checked data in the model's order of names and cells, if it has the model's levels and inputs."""
    schema = model.plan.schema
    fields, legends = ((), ()) if schema.view else (schema.fields, schema.legends)

    def check(ys: Sequence[Any], coords: Any) -> Data:
        return check_data(xs, ys, schema.inputs, fields, legends, coords is not None or quantities is not None)

    reference = max(schema.meshes[-1].known_bodies, key=lambda body: body.points.shape[1], default=None)
    remeshed = on_common_cells(xs, ys, coords, check, reference)
    inputs = remeshed.data.xs[0].shape[1]
    if len(xs) != len(model.levels) or inputs != len(model.box.centre):
        raise ValueError(
            f"The model has {len(model.levels)} levels and {len(model.box.centre)} inputs, and xs has {len(xs)} and "
            f"{inputs}; call fit for a different problem."
        )
    if model.geometry and coords is None and not remeshed.has_own_meshes:
        raise ValueError("The model's shape changes with its inputs; pass the mesh of every run in coords again.")
    if gradients is None and any(level.posterior.tangents is not None for level in model.levels):
        warn(
            "The model was fitted with gradients, and does not keep them. Pass gradients= again, or a list of None to "
            "do without them."
        )
    return _with_gradients(remeshed, xs, ys, gradients)


def _with_gradients(remeshed: Remeshed, xs: Sequence[Any], ys: Sequence[Any], gradients: Any) -> Remeshed:
    if remeshed.has_own_meshes and gradients is not None and any(dy is not None for dy in gradients):
        warn(
            "The gradients are left out, since the runs have meshes of their own, and the way to common cells cannot "
            "carry them. Where all runs number their nodes alike, leave out coords to have them count."
        )
        return remeshed
    return remeshed._replace(data=with_gradients(remeshed.data, xs, ys, gradients))


def _traced(
    plan: Plan, data: Data, box: Box | None, starts: Sequence[Start | None], train: bool, optimizer: Any = None
) -> Model:
    """Estimate in one compiled program, after the checks that the known values allow."""
    designs, ys = designs_for(plan, data.xs, box), [in_place(y, f"ys[{f}]") for f, y in enumerate(data.ys)]
    for f, y in enumerate(ys):
        if not is_traced(y) and (run := first_broken_run(y)) is not None:
            raise ValueError(
                f"level {f}, run {run} has NaN or infinite values; remove it, or fit outside jit for gaps."
            )
    if box is None and designs is not None:
        box = enclosing_box(data.xs, names=data.inputs)
    return estimate_traced(plan, as_working(data.xs), ys, as_working(box), designs, starts, train, optimizer)
