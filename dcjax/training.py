"""Fitting, from the user's arrays to a model."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from dcjax.assembly import assemble
from dcjax.box import Box, enclosing_box
from dcjax.candidates import candidates_for
from dcjax.checks import Data, check_data
from dcjax.config import Config, ranks_for
from dcjax.crowds import thin_crowds
from dcjax.host import as_working, padded, serial_blas
from dcjax.joint import train_jointly
from dcjax.model import Level, Model
from dcjax.optimize import Outcome
from dcjax.precision import usable, warn_beyond_range
from dcjax.residuals import look_below, own_runs
from dcjax.runs import pair_runs, require_nested, warn_if_reversed
from dcjax.schema import Schema, schema_for
from dcjax.selection import choose_link
from dcjax.span import Span
from dcjax.stage import Link, Setting, Settled, Stage, lay_out, settle, train_each
from dcjax.starts import moved_to
from dcjax.survey import survey_levels

# Length scales are relative to the box, so they are kept only while it grows or shrinks by less than this.
MOST_GROWTH = 1.5


def fit(
    xs: Sequence[Any],
    ys: Sequence[Any],
    config: Config | None = None,
    *,
    coords: Sequence[Any] | None = None,
    quantities: Any = None,
    optimizer: Any = None,
) -> Model:
    """Fit an emulator of the last level's field.

    Args:
        xs: For each fidelity, cheapest first, the inputs as `(runs, inputs)` in your own units. Named columns are
            matched by name, here and in every query.
        ys: For each fidelity, the fields as `(runs, *field)`, NaN or masked where a value is missing. Levels may have
            different meshes. Memory maps and h5py, netCDF4, Zarr and dask arrays are streamed, and sharded JAX arrays
            give a sharded model.
        config: The settings. `Config.paper()` selects the paper's model.
        coords: For each level, the cells' positions as `(cells, dimensions)`, or a tuple with the positions
            along each axis of the field. `None`, for a level or an axis, means even spacing over a common range.
        quantities: The axis of the field that runs over quantities in different units, or an integer label for
            each cell (a list of such arrays if the meshes differ). Each quantity then counts equally.
        optimizer: An optax optimiser, to take the place of L-BFGS-B in the joint run.

    Warns:
        UserWarning: If runs have gaps or look failed, or if the names of two levels differ.

    Raises:
        ValueError: If the data or the settings cannot be used. The message names the level, run and remedy.
        TypeError: If an argument is of the wrong kind, such as text or complex values.
    """
    data = check_data(xs, ys)
    return fit_from(
        None, 0, data, schema_for(data, coords, quantities), Config() if config is None else config, optimizer
    )


def refit(
    model: Model,
    xs: Sequence[Any],
    ys: Sequence[Any],
    *,
    train: bool = False,
    coords: Sequence[Any] | None = None,
    quantities: Any = None,
) -> Model:
    """Fit again after adding runs, from a model's hyperparameters, scales and choice of levels.

    If the runs cover a much wider or narrower box than before, those no longer apply, and it trains afresh.

    Args:
        model: The earlier model.
        xs: All inputs, old and new.
        ys: All fields, old and new.
        train: Optimise the hyperparameters from where they are, instead of keeping them.
        coords: As in `fit`. By default, those that the model was given.
        quantities: As in `fit`. By default, those that the model was given.
    """
    model = usable(model)
    data = check_same_problem(model, xs, ys)
    return fit_from(model, len(xs), data, schema_for(data, coords, quantities, model.schema), model.config, train=train)


def check_same_problem(model: Model, xs: Sequence[Any], ys: Sequence[Any]) -> Data:
    """The checked data in the model's order of names, if it has the model's levels and inputs."""
    data = check_data(xs, ys, model.schema.inputs, () if model.schema.view else model.schema.fields)
    if len(xs) != len(model.levels) or data.xs[0].shape[1] != len(model.centre):
        raise ValueError(
            f"The model has {len(model.levels)} levels and {len(model.centre)} inputs, and xs has {len(xs)} and "
            f"{data.xs[0].shape[1]}; call fit for a different problem."
        )
    return data


def _inherited_box(model: Model, xs: Sequence[np.ndarray]) -> Box | None:
    """The box of these runs on the model's own scales, if its length scales still mean the same there."""
    box = enclosing_box(xs, np.asarray(model.knee, float))
    centre, radius = (np.asarray(part, float)[list(model.varying)] for part in (model.centre, model.radius))
    if box.varying != model.varying:
        return None
    growth, shift = box.radius[list(box.varying)] / radius, abs(box.centre[list(box.varying)] - centre) / radius
    return box if (np.maximum(growth, 1 / growth) <= MOST_GROWTH).all() and (shift <= MOST_GROWTH - 1).all() else None


def _inherit(setting: Setting, earlier: Level) -> tuple[Stage, bool]:
    """A stage with an earlier level's link and kernels, and whether they fit it. New latents take the last kernel."""
    link = Link(np.asarray(earlier.record.parents) > 0, np.asarray(earlier.record.scales, float))
    stage = lay_out(setting, link, candidates_for(setting.config, any(link.parents)))
    thetas, owner = np.asarray(earlier.bank.kernels.theta), earlier.bank.owner
    if thetas.shape[1] != len(stage.processes[0].kernel.theta):
        return stage, False
    kernels = [owner[p.candidate][min(p.columns[0], len(owner[0]) - 1)] for p in stage.processes]
    return stage._replace(processes=list(map(moved_to, stage.processes, as_working(thetas[kernels])))), True


def _by_level(spans: Sequence[Span], total: int) -> list[Span]:
    """Each level's span, with a row for every run of every level."""
    spans = [span._replace(coordinates=padded(span.coordinates, total)) for span in spans]
    if len(spans) > 1:
        return spans
    span = spans[0]
    return [span._replace(sizes=span.sizes[:f], floors=span.floors[:f]) for f in range(1, len(span.sizes) + 1)]


def _finish(settled: list[Settled], config: Config, optimizer: Any) -> tuple[list[Settled], Outcome]:
    """The joint run. Sparse levels have had their minibatch training, and a single run has nothing to train."""
    stages = [one.stage for one in settled]
    joined = [f for f, stage in enumerate(stages) if stage.inducing is None and len(stage.latents.values) > 1]
    if not joined:
        return settled, Outcome(None, 0, 0, True)
    outcome = train_jointly([stages[f].processes for f in joined], config.max_iterations, optimizer)
    for f, processes in zip(joined, outcome.params, strict=True):
        settled[f] = settle(stages[f]._replace(processes=processes))
    return settled, outcome


@serial_blas()
def fit_from(
    start: Model | None,
    inherited: int,
    data: Data,
    schema: Schema,
    config: Config,
    optimizer: Any = None,
    train: bool = True,
) -> Model:
    """Fit, with the lowest `inherited` levels starting from an earlier model. Without `train` they stay there,
    and there is no joint run."""
    xs, ranks = data.xs, ranks_for(config, len(data.xs))
    earlier: Sequence[Level] = ()
    if start is not None and (box := _inherited_box(start, xs)):
        earlier = start.levels[:inherited]
    else:
        box, train = enclosing_box(xs), True
    runs, shapes = pair_runs(xs, box), [mesh.shape for mesh in schema.meshes]
    warn_if_reversed(runs)
    several = [len(level.x) > 1 for level in runs]
    readers, spans = survey_levels(data, box, schema, several)
    starts = readers[-1].starts
    spans = _by_level(spans, starts[-1])
    runs = thin_crowds(runs, [span.coordinates[starts[f] : starts[f + 1]] for f, span in enumerate(spans)])
    if "stand_ins" in config.without:
        require_nested(runs, shapes)
    settled: list[Settled] = []
    for f, rank in enumerate(ranks):
        lower, reader = [one.known for one in settled], readers[min(f, len(readers) - 1)]
        below = look_below(runs[f], lower, spans[f].coordinates)
        setting = Setting(runs[f], own_runs(runs[f], starts[f], starts[-1]), spans[: f + 1], lower, below, rank, config)
        # A level that had only a few runs chose its link on next to no evidence.
        if f < len(earlier) and 2 * float(earlier[f].record.runs) > len(runs[f].x):
            stage, warm = _inherit(setting, earlier[f])
        else:
            link = choose_link(setting, reader.comparable[:f])
            stage, warm = lay_out(setting, link, candidates_for(config, any(link.parents))), False
        settled.append(settle(train_each(stage, warm) if train or not warm else stage))
    if train:
        settled, outcome = _finish(settled, config, optimizer)
    else:
        outcome = Outcome(None, 0, 0, False)
    loss = sum(one.loss for one in settled)
    knee, centre, radius = jax.device_put(as_working((box.knee, box.centre, box.radius)))
    loss, steps, success = jax.device_put(as_working((loss, outcome.iterations, outcome.converged)))
    levels, frames = assemble(settled, readers)
    model = Model(levels, frames, knee, centre, radius, loss, steps, success, box.varying, config, schema)
    warn_beyond_range(model)
    return model
