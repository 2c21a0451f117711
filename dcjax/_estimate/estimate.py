"""From a plan and the runs to a model: ResPCA, training and conditioning. It is pure, and can be traced."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from dcjax._decode.basis import Basis
from dcjax._estimate.assembly import assemble
from dcjax._estimate.level import Start, condition_level, estimate_level
from dcjax._estimate.local import can_link_locally
from dcjax._estimate.lower import level_data
from dcjax._estimate.processes import Processes, only_weighted
from dcjax._estimate.state import LevelFit, Runs
from dcjax._estimate.training import train_jointly
from dcjax._fields.blocks import Reader, sources_for
from dcjax._fields.span import measure_span
from dcjax._inputs.box import Box, enclosing_box
from dcjax._inputs.pairing import Design, averaging, pair_traced_runs
from dcjax._model.composing import basis_of, linear_model, with_basis
from dcjax._model.model import NO_LOCAL_LINK, Ending, LocalLink, Model, Part, Plan
from dcjax._process.optimize import Outcome
from dcjax._runtime.arrays import as_working, stop_gradient
from dcjax._runtime.compiling import compiled


def _estimated(
    plan: Plan, runs: Runs, done: Sequence[LevelFit], starts: Sequence[Start | None], train: bool, relevance: Any = None
) -> list[LevelFit]:
    """The levels that are `done`, and each one above them."""
    fits = list(done)
    for f in range(len(fits), len(runs.designs)):
        data = level_data(runs, fits, plan.config, relevance)
        fits.append(estimate_level(data, plan.parents[f], plan.ranks[f], starts[f], train))
    return fits


def _start_at(fit: LevelFit, processes: Processes) -> Start:
    kernels = tuple(stack.kernel for stack in processes.stacks)
    index = tuple(map(tuple, processes.kernel_index.tolist()))
    return Start(fit.model.link, NO_LOCAL_LINK, kernels, processes.freedom, processes.candidates, index)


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
    fits = _estimated(plan, runs, done, starts, train)
    waiting = {f: fit for f, fit in enumerate(fits) if fit.model.processes.information_roots}
    outcome = Outcome([], loss=0, iterations=0, converged=train)
    if waiting:
        kept = [fit.model.processes for f, fit in enumerate(fits) if f not in waiting and fit.model.processes.runs > 1]
        weighted = [only_weighted(fit.model.processes, fit.posterior.weights) for fit in waiting.values()]
        found, outcome = train_jointly(weighted, plan.config.max_iterations, optimizer, kept)
        trained, first = dict(zip(waiting, found, strict=True)), min(waiting)
        starts = [_start_at(fit, trained.get(f, fit.model.processes)) for f, fit in enumerate(fits)]
        # The stand-ins and left-out features of the levels above follow from the trained levels below them.
        below = [*fits[:first], condition_level(fits[first].model._replace(processes=trained[first]))]
        fits = _estimated(plan, runs, below, starts, False, fits[-1].model.data.relevance)
    levels, layers, frames = assemble(fits, runs.readers, local if plan.local and can_link_locally(fits[-1]) else None)
    ending = Ending(sum(fit.loss for fit in fits), outcome.iterations, outcome.converged)
    part, basis = Part(levels, plan), Basis(layers, frames, plan.schema.one_mesh)
    return as_working(linear_model(part, basis, runs.box, ending)), fits


@compiled("plan", "train", "optimizer")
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
    box = enclosing_box(xs, names=plan.schema.inputs) if box is None else box
    if designs is None:
        designs, missing, repeated = pair_traced_runs(xs, box, nested="stand_ins" in without)
        # A repeat that is not merged would predict its twin, and make the calibrated bars far too narrow.
        sound &= ~(missing & ("stand_ins" in without)) & ~(repeated & ("calibration" not in without))
    designs = [
        replace(one, x=averaging(one.group, len(one.x)) @ box.standardise(x))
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
    ending = Ending(jnp.where(sound, model.loss, jnp.inf), model.ending.steps, model.ending.success * sound)
    frames = basis_of(model).frames
    frames = tuple(replace(frame, error_std=jnp.where(sound, frame.error_std, jnp.inf)) for frame in frames)
    return with_basis(replace(model, ending=ending), frames=frames)
