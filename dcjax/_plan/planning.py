"""The discrete choices of a fit, made in Python: from the data's values, or from an earlier model."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import jax
import numpy as np

from dcjax._estimate.guesses import guessed_places, places_above
from dcjax._estimate.level import Start, estimate_level
from dcjax._estimate.local import can_link_locally, choose_local_link
from dcjax._estimate.lower import FEATURES, level_data
from dcjax._estimate.processes import Latents, build_processes
from dcjax._estimate.state import LevelFit, Link, Runs
from dcjax._estimate.training import START_RUNS, rehearse
from dcjax._fields.blocks import sources_for
from dcjax._fields.gradients import Gradients
from dcjax._fields.sources import Source
from dcjax._fields.span import span_of
from dcjax._fields.transform import Transform
from dcjax._inputs.box import Box, enclosing_box
from dcjax._inputs.crowds import LEAST_CROWD, thin_crowds
from dcjax._inputs.pairing import Design, pair_runs, require_nested, warn_if_reversed
from dcjax._labels.checks import Data
from dcjax._meshes.schema import Schema
from dcjax._model.model import Level, LocalLink, Model, Plan, planned_rank
from dcjax._plan.selection import choose_and_estimate, nearest_parent
from dcjax._plan.survey import survey_levels
from dcjax._process.candidates import candidates_for
from dcjax._process.forms import Axes, even_shares
from dcjax._process.user_kernel import check_kernel
from dcjax._runtime.arrays import is_traced
from dcjax._runtime.padding import padded
from dcjax._runtime.reporting import warn
from dcjax._runtime.threads import meanwhile
from dcjax.config import Config, ranks_for

# Length scales are relative to the box, so they are kept only while it grows or shrinks by less than this.
MOST_GROWTH = 1.5
# A level whose runs have grown by this factor chose its links on too little evidence, and chooses again.
MOST_NEW_RUNS = 2


def inherited_box(earlier: Box, data: Data) -> Box | None:
    """The box of these runs on an earlier one's scales, if length scales still mean the same there."""
    box, columns = enclosing_box(data.xs, np.asarray(earlier.knee, float), data.inputs), list(earlier.varying)
    if (box.varying, box.kinds) != (earlier.varying, earlier.kinds):
        return None
    centre, radius = (np.asarray(part, float)[columns] for part in (earlier.centre, earlier.radius))
    growth, shift = box.radius[columns] / radius, abs(box.centre[columns] - centre) / radius
    return box if (np.maximum(growth, 1 / growth) <= MOST_GROWTH).all() and (shift <= MOST_GROWTH - 1).all() else None


def start_from(level: Level) -> Start:
    """An earlier level's links and hyperparameters."""
    link, posterior = Link(level.rho, level.rho_covariance), level.posterior
    start = Start(link, level.local, posterior.kernels, posterior.freedom, posterior.candidates, posterior.kernel_index)
    return start if is_traced(start) else jax.tree.map(np.asarray, start)


def _prepared(data: Data, box: Box, schema: Schema, config: Config, sources: list[Source]) -> tuple[Runs, bool]:
    """The runs, paired and reduced, and whether they had crowds."""
    designs = pair_runs(data.xs, box)
    warn_if_reversed(designs)
    several = [len(design.x) > 1 for design in designs]
    readers, spans = survey_levels(data, box, schema, sources, several, local="local" not in config.without)
    starts = readers[-1].starts
    coordinates = [span_of(spans, f).coordinates[starts[f] : starts[f] + len(x)] for f, x in enumerate(data.xs)]
    designs = thin_crowds(designs, coordinates)
    for f, design in enumerate(designs):
        if (thinned := np.count_nonzero(design.group < 0)) >= LEAST_CROWD - 1:
            warn(
                f"Crowded runs are left out: {thinned} of the {len(design.group)} at level {f} nearly repeat another "
                "run's input and field, and would outvote the rest. Spread such runs further apart to make them count."
            )
    if "stand_ins" in config.without:
        require_nested(designs, [mesh.shape for mesh in schema.meshes])
    elif schema.meshed_anew:  # A lower level's prediction is free of its meshes' noise, so it stands in for its runs.
        designs = [
            replace(one, pairs=[np.full_like(own, -1) for own in one.pairs], nested=not one.pairs) for one in designs
        ]
    return Runs(box, designs, readers, spans), any((design.group < 0).any() for design in designs)


def _compile_ahead(runs: Runs, config: Config) -> None:
    """For the usual shapes of each level. The first one's start compiles its own program at the same time."""
    for f, design in reversed(list(enumerate(runs.designs))):
        count, inputs = design.x.shape
        is_usual = 1 < count <= config.sparse_above and runs.readers[-1].sources[f].gradients is None
        if is_usual and ("whole_field" not in config.without if f else count > START_RUNS):
            axes = Axes(padded(design.x, count, inputs + FEATURES * (f > 0)), even_shares(inputs), runs.box)
            axes = axes._replace(places=guessed_places(axes, np.zeros((count, 1)), config))
            axes = axes._replace(places=places_above(axes, axes)) if f else axes
            latents = Latents(axes, np.zeros((count, 2)), np.ones(2), np.zeros((count, 2)))
            rehearse(build_processes(latents, candidates_for(config, f > 0), config))


def plan_and_start(
    data: Data,
    box: Box,
    schema: Schema,
    config: Config,
    transform: Transform,
    earlier: Model | None,
    inherited: int,
    train: bool,
    alone: bool = False,
    gradients: Sequence[Gradients | None] = (),
) -> tuple[Plan, Runs, list[LevelFit], LocalLink]:
    """A plan from the data's values, with the lowest `inherited` levels linked as in an earlier model.

    A level's links can be judged only once the levels below are estimated. So this calls `estimate_level` for every
    level, and returns the results, from which `estimate` goes on.
    """
    wanted = ranks_for(config, len(data.xs))
    if config.template is not None:
        check_kernel(config.template, data.xs[0])
    runs, crowded = _prepared(data, box, schema, config, sources_for(data.ys, schema.meshes, transform, gradients))
    fits: list[LevelFit] = []
    ranks, parents = [], []
    with meanwhile(partial(_compile_ahead, runs, config)) if train else nullcontext():
        for f, design in enumerate(runs.designs):
            level = level_data(runs, fits, config)
            start: Start | None
            if earlier and f < inherited and MOST_NEW_RUNS * float(earlier.levels[f].diagnostics.runs) > len(design.x):
                chosen, start = earlier.plan.parents[f], start_from(earlier.levels[f])
                # Candidates that the earlier model dropped get another chance.
                offered = candidates_for(config, any(chosen), deaf=level.can_doubt_derivatives)
                is_changed = (level.derivatives is None) != (earlier.levels[f].posterior.tangents is None)
                if is_changed or train and len(start.candidates) < len(offered):
                    start = Start(start.link, start.local)
                fit = estimate_level(level, chosen, wanted[f], start, train)
            else:
                (chosen, fit), start = choose_and_estimate(level, wanted[f], alone and f == len(wanted) - 1), None
            fits.append(fit)
            ranks.append(planned_rank(fits[f].posterior.rank, len(design.x), wanted[f]))
            parents.append(chosen)
    local = start.local if start and can_link_locally(fits[-1]) else choose_local_link(fits[-1])
    linked = bool(local.deviation > 0)
    shared = len(runs.readers) == 1 and not linked  # A link changes the lower levels' vectors for the top one alone.
    plan = Plan(config, schema, tuple(ranks), tuple(parents), shared, crowded, linked, transform)
    return plan, runs, fits, local


def plan_from_shapes(schema: Schema, config: Config) -> Plan:
    """The plan of a configuration that leaves no choice to the data's values."""
    ranks, meshes = ranks_for(config, len(schema.meshes)), schema.meshes
    if "selection" not in config.without or not all(isinstance(rank, int) for rank in ranks):
        raise ValueError(
            "config must fix every shape in advance; pass Config.paper, or Config(without=['selection']), with ranks "
            "as counts. For any other, call dcjax.fit once and dcjax.refit inside jit."
        )
    counts = tuple(min(int(rank), prod(mesh.shape)) for rank, mesh in zip(ranks, meshes, strict=True))
    return Plan(config, schema, counts, tuple(map(nearest_parent, range(len(meshes)))), shared_basis=len(meshes) == 1)


def designs_for(plan: Plan, xs: Sequence[Any], box: Box | None) -> list[Design] | None:
    """The pairs of runs whose fields are traced, if their inputs are not."""
    designs, shapes = None, [mesh.shape for mesh in plan.schema.meshes]
    if not is_traced(xs):
        designs = pair_runs(xs, enclosing_box(xs, names=plan.schema.inputs) if box is None or is_traced(box) else box)
        if plan.crowded:
            designs = thin_crowds(designs, [np.zeros((len(x), 1)) for x in xs])
    if "stand_ins" in plan.config.without:
        require_nested(designs or [], shapes)
    return designs
