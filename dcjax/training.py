"""Fitting, from the user's arrays to a model."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from dcjax.assembly import assemble
from dcjax.blocks import Reader
from dcjax.candidates import candidates_for
from dcjax.config import Config, ranks_for
from dcjax.crowds import thin_crowds
from dcjax.host import as_working, padded, serial_blas
from dcjax.joint import train_jointly
from dcjax.meshes import describe_meshes
from dcjax.model import Level, Model, check_model
from dcjax.optimize import Outcome
from dcjax.residuals import look_below, own_runs
from dcjax.runs import check_data, enclosing_box, pair_runs, require_nested, warn_if_reversed
from dcjax.selection import choose_link
from dcjax.span import Span, measure_span
from dcjax.stage import Link, Setting, Settled, Stage, lay_out, settle, train_each
from dcjax.starts import moved_to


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
        xs: For each fidelity, cheapest first, the inputs as `(runs, inputs)` in your own units.
        ys: For each fidelity, the fields as `(runs, *field)`. Levels may have different meshes. Memory maps,
            h5py datasets and Zarr arrays are streamed, and sharded JAX arrays give a sharded model.
        config: The settings. `Config.paper()` selects the paper's model.
        coords: For each level, the cells' positions as `(cells, dimensions)`, or a tuple with the positions
            along each axis of the field. `None`, for a level or an axis, means even spacing over a common range.
        quantities: The axis of the field that runs over quantities in different units, or an integer label for
            each cell (a list of such arrays if the meshes differ). Each quantity then counts equally.
        optimizer: An optax optimiser, to take the place of L-BFGS-B in the joint run.

    Raises:
        ValueError: If the data or the settings cannot be used. The message names the level, run and remedy.
        TypeError: If an argument is of the wrong kind, such as text or complex values.
    """
    return fit_from(None, 0, xs, ys, Config() if config is None else config, coords, quantities, optimizer)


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

    Args:
        model: The earlier model.
        xs: All inputs, old and new.
        ys: All fields, old and new.
        train: Optimise the hyperparameters from where they are, instead of keeping them.
        coords: As in `fit`.
        quantities: As in `fit`.
    """
    xs, ys = check_same_problem(model, xs, ys)
    return fit_from(model, len(xs), xs, ys, model.config, coords, quantities, train=train)


def check_same_problem(model: Model, xs: Sequence[Any], ys: Sequence[Any]) -> tuple[list[np.ndarray], list[Any]]:
    """The checked data, if it has the model's levels and inputs."""
    check_model(model)
    xs, ys = check_data(xs, ys)
    if len(xs) != len(model.levels) or xs[0].shape[1] != len(model.centre):
        raise ValueError(
            f"The model has {len(model.levels)} levels and {len(model.centre)} inputs, and xs has {len(xs)} and "
            f"{xs[0].shape[1]}; call fit for a different problem."
        )
    return xs, ys


def _inherit(setting: Setting, earlier: Level) -> tuple[Stage, bool]:
    """A stage with an earlier level's link and kernels, and whether they fit it. New latents take the last kernel."""
    link = Link(np.asarray(earlier.record.parents) > 0, np.asarray(earlier.record.scales, float))
    stage = lay_out(setting, link, candidates_for(setting.config, any(link.parents)))
    thetas, owner = np.asarray(earlier.bank.kernels.theta), earlier.bank.owner
    if thetas.shape[1] != len(stage.processes[0].kernel.theta):
        return stage, False
    kernels = [owner[p.candidate][min(p.columns[0], len(owner[0]) - 1)] for p in stage.processes]
    return stage._replace(processes=list(map(moved_to, stage.processes, as_working(thetas[kernels])))), True


def _spans(readers: Sequence[Reader], total: int) -> list[Span]:
    """Each level's span, with a row for every run of every level."""
    spans = [measure_span(reader) for reader in readers]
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
    xs: Sequence,
    ys: Sequence,
    config: Config,
    coords: Any,
    quantities: Any,
    optimizer: Any = None,
    train: bool = True,
) -> Model:
    """Fit, with the lowest `inherited` levels starting from an earlier model. Without `train` they stay there,
    and there is no joint run."""
    xs, ys = check_data(xs, ys)
    ranks, box = ranks_for(config, len(xs)), enclosing_box(xs)
    runs, shapes = pair_runs(xs, box), [tuple(y.shape[1:]) for y in ys]
    warn_if_reversed(runs)
    earlier: Sequence[Level] = ()
    if start is not None and start.varying == box.varying:
        earlier = start.levels[:inherited]
    meshes = describe_meshes(shapes, coords, quantities)
    one_mesh = all(mesh.same_as(meshes[-1]) for mesh in meshes)
    readers = [Reader(ys[:top], meshes[:top]) for top in range(len(ys) if one_mesh else 1, len(ys) + 1)]
    starts = readers[-1].starts
    spans = _spans(readers, starts[-1])
    runs = thin_crowds(runs, [span.coordinates[starts[f] : starts[f + 1]] for f, span in enumerate(spans)])
    if "stand_ins" in config.without:
        require_nested(runs, shapes)
    settled: list[Settled] = []
    for f, rank in enumerate(ranks):
        lower, reader = [one.known for one in settled], readers[0 if one_mesh else f]
        below = look_below(runs[f], lower, spans[f].coordinates)
        setting = Setting(runs[f], own_runs(runs[f], starts[f], starts[-1]), spans[: f + 1], lower, below, rank, config)
        # A level that had only a few runs chose its link on next to no evidence.
        if f < len(earlier) and 2 * float(earlier[f].record.runs) > len(runs[f].x):
            stage, warm = _inherit(setting, earlier[f])
        else:
            comparable = [reader.native[g] or reader.lifts[g] is not None for g in range(f)]
            link = choose_link(setting, np.array(comparable, bool))
            stage, warm = lay_out(setting, link, candidates_for(config, any(link.parents))), False
        settled.append(settle(train_each(stage, warm) if train or not warm else stage))
    if train:
        settled, outcome = _finish(settled, config, optimizer)
    else:
        outcome = Outcome(None, 0, 0, False)
    small = as_working(
        (box.centre, box.radius, sum(one.loss for one in settled), outcome.iterations, outcome.converged)
    )
    centre, radius, loss, steps, success = jax.device_put(small)
    return Model(*assemble(settled, readers), centre, radius, loss, steps, success, box.varying, config)
