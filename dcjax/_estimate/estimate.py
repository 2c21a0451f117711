"""From a plan and the runs to a model: ResPCA, training and conditioning. It is pure, and can be traced."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from dcjax._estimate.assembly import assemble
from dcjax._estimate.candidates import Processes
from dcjax._estimate.level import Start, condition_level, estimate_level
from dcjax._estimate.local import can_link_locally
from dcjax._estimate.lower import level_data
from dcjax._estimate.state import LevelFit
from dcjax._estimate.training import train_jointly
from dcjax._fields.blocks import Reader, sources_for
from dcjax._fields.span import Span, measure_span
from dcjax._inputs.box import Box, enclosing_box
from dcjax._inputs.pairing import Design, averaging, pair_traced_runs
from dcjax._model.model import NO_LOCAL_LINK, LocalLink, Model, Plan
from dcjax._process.optimize import Outcome
from dcjax._runtime.arrays import as_working, like_numpy, stop_gradient
from dcjax._runtime.compiling import compiled


class Runs(NamedTuple):
    """The user's runs: paired, and reduced by the first pass over their fields."""

    box: Box
    designs: list[Design]
    readers: list[Reader]
    spans: list[Span]
    """One for all levels, or one each."""


def estimate(
    plan: Plan,
    runs: Runs,
    starts: Sequence[Start | None],
    local: LocalLink,
    train: bool,
    optimizer: Any = None,
    done: Sequence[LevelFit] = (),
) -> tuple[Model, list[LevelFit]]:
    """The model that a plan calls for, and its levels' fits. Those that planning has estimated are `done`."""
    fits = list(done)
    for f in range(len(fits), len(runs.designs)):
        data = level_data(runs.designs, runs.spans, fits, plan.config)
        fits.append(estimate_level(data, plan.parents[f], plan.ranks[f], starts[f], train))
    # Sparse levels have had their minibatch training, and a single run has nothing to train.
    processes = {f: fit.model.processes for f, fit in enumerate(fits)}
    joined = {f: one for f, one in processes.items() if train and one.inducing is None and one.runs > 1}
    trained: list[Processes] = []
    outcome = Outcome([], loss=0, iterations=0, converged=train)
    if joined:
        trained, outcome = train_jointly(list(joined.values()), plan.config.max_iterations, optimizer)
    # A level keeps the stand-ins that it was trained on. The joint run moves those far less than their uncertainty.
    for f, one in zip(joined, trained, strict=True):
        fits[f] = condition_level(fits[f].model._replace(processes=one))
    levels, bases = assemble(fits, runs.readers, local if plan.local and can_link_locally(fits[-1]) else None)
    loss: Any = sum(fit.loss for fit in fits)
    return as_working(Model(levels, bases, runs.box, loss, outcome.iterations, outcome.converged, plan)), fits


@compiled("plan", "train", "optimizer")
@like_numpy()
def estimate_traced(
    plan: Plan,
    xs: list[Float[Array, "_ inputs"]],
    ys: list[Float[Array, "_ ..."]],
    box: Box | None,
    designs: list[Design] | None,
    starts: Sequence[Start | None],
    train: bool,
    optimizer: Any,
) -> Model:
    """`estimate` as one compiled program. It cannot raise on values, so data that it cannot use marks the model."""
    without, sound = plan.config.without, jnp.stack([jnp.isfinite(x).all() for x in xs]).all()
    xs = [jnp.where(jnp.isfinite(x), x, 0) for x in xs]
    box = enclosing_box(xs) if box is None else box
    if designs is None:
        designs, missing, repeated = pair_traced_runs(xs, box, nested="stand_ins" in without)
        # A repeat that is not merged would predict its twin, and make the calibrated bars far too narrow.
        sound &= ~(missing & ("stand_ins" in without)) & ~(repeated & ("calibration" not in without))
    designs = [
        replace(one, x=box.standardise(averaging(one.group, len(one.x)) @ x))
        for one, x in zip(designs, xs, strict=True)
    ]
    sources, several = sources_for(ys, plan.schema.meshes, plan.transform), [len(design.x) > 1 for design in designs]
    readers = [Reader(sources[: f + 1], several[: f + 1]) for f in range(len(ys))]
    if plan.shared_basis:  # No level can pin a cell of a basis that all share.
        readers = [Reader(sources, [False] * len(ys))]
    spans = [measure_span(reader) for reader in readers]
    local = NO_LOCAL_LINK if starts[-1] is None else stop_gradient(starts[-1].local)
    model = estimate(plan, Runs(box, designs, readers, spans), starts, local, train, optimizer)[0]
    sound &= jnp.isfinite(model.loss) & (sum(span.survey.faults.sum() for span in spans) == 0)
    sound &= spans[-1].survey.cells[-1] > 0
    bases = tuple(replace(basis, error_std=jnp.where(sound, basis.error_std, jnp.inf)) for basis in model.bases)
    return replace(model, bases=bases, loss=jnp.where(sound, model.loss, jnp.inf), success=model.success * sound)
