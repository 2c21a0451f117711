"""Candidate designs: those that the user lists, or those that a search finds in a box."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import minimize

from dcjax._decide.crashes import Points
from dcjax._decide.designs import Survey, Task, by_promise, survey
from dcjax._inputs.box import unwarp, warp
from dcjax._inputs.kinds import Angle
from dcjax._inputs.reals import real_array
from dcjax._inputs.tables import arranged_inputs
from dcjax._model.model import Model
from dcjax._predict.domain import inputs_of_runs, known_box
from dcjax._predict.queries import check_query
from dcjax._runtime.arrays import as_working, ratio, root
from dcjax._runtime.compiling import compiled
from dcjax._runtime.processes import on_host
from dcjax._runtime.reporting import progress
from dcjax._uq.design import sobol_points
from dcjax._uq.distributions import QuantileFunction, laws_for
from dcjax._uq.draws import Quantities, drawn_quantities, few_draws

POINTS, STARTS, ITERATIONS = 1024, 3, 40
# In deviations, for the objective and for the constraints, and then the least chance of success.
CAUTIOUS, HOPEFUL = (0.0, 3.0, 0.99), (-2.0, -1.0, 0.7)
# As a share of its spread. It keeps a constraint that is known exactly from failing by rounding.
SLACK = 1e-5
# Points around the best design, at up to these shares of the box. They serve where a gradient misleads.
CLOUD, RADII = 24, (0.003, 0.2)


def listed(model: Model, candidates: Any) -> Points:
    """The user's own values, in the order of the model's inputs."""
    if candidates is None:
        raise TypeError("candidates is None; pass inputs to choose from, or a box as low= and high=.")
    candidates = real_array(arranged_inputs(candidates, model.plan.schema.inputs, "candidates"), "candidates")
    shape = check_query(model, candidates, "candidates")[0].shape
    if not shape[0]:
        raise ValueError("candidates is empty; pass inputs to choose from, such as a Sobol design.")
    return candidates.astype(float).reshape(shape)


@compiled("quantities")
def _bounds(
    model: Model, x: Float[Array, " inputs"], shifts: Array, normals: Array, seeds: Array, quantities: Quantities
) -> tuple[Float[Array, "quantities inputs"], Float[Array, " quantities"]]:
    """The gradient and the value of each quantity's mean, shifted by some deviations."""

    def shifted(x: Array) -> tuple[Array, Array]:
        values = drawn_quantities(model, x[None], normals, seeds, quantities=quantities)[:, 0]
        bounds = values.mean(0) + shifts * root(values.var(0))
        return bounds, bounds

    return jax.jacrev(shifted, has_aux=True)(x)


class _Search:
    """In the unit cube of a box. An input that the model takes in its logarithm is searched so too.

    Each label of a category has a stretch of its axis, along which nothing has a slope.
    """

    def __init__(self, task: Task, quantiles: QuantileFunction) -> None:
        self.task, self.quantiles, self.knee = task, quantiles, known_box(task.emulator).knee
        self.names, self.shares = task.emulator.plan.schema.inputs, np.linspace(0, 1, POINTS)
        self.table = quantiles(np.outer(self.shares, np.ones(len(self.knee))))
        self.corners = np.stack([self.table.min(0), self.table.max(0)])
        self.low, self.high = warp(self.corners, self.knee)

    def inputs(self, unit: Points) -> Points:
        x = unwarp(self.low + (self.high - self.low) * unit, self.knee).clip(*self.corners)
        return np.where(self.names.are_categories(len(self.knee)), self.quantiles(unit), x)

    def unit(self, x: Points) -> Points:
        unit = (warp(x, self.knee) - self.low) / np.where(self.high > self.low, self.high - self.low, 1)
        for k, category in self.names.categories.items():
            stretches = category.index(x[:, k])[:, None] == category.index(self.table[:, k])
            unit[:, k] = np.where(stretches.any(1), ratio(stretches @ self.shares, stretches.sum(1)), np.inf)
        return unit

    def among(self, x: Points) -> Points:
        """Those that lie in the box, once their angles are turned towards it."""
        x, margin = x.copy(), 1e-6 * np.ptp(self.corners, axis=0)
        for k, kind in enumerate(self.names.kinds):
            if isinstance(kind, Angle):
                x[:, k] -= kind.period * np.floor((x[:, k] - self.corners[0, k] + margin[k]) / kind.period)
        inside = (abs(x - x.clip(*self.corners)) <= margin).all(1) & np.isfinite(self.unit(x)).all(1)
        return x[inside].clip(*self.corners)

    def refined(self, start: Float[np.ndarray, " inputs"], scales: np.ndarray, outlook: tuple) -> np.ndarray:
        """By sequential quadratic programming. The result is only one more candidate, so a failure does no harm."""
        task, (normals, seeds), known = self.task, few_draws(self.task.emulator), dict[bytes, tuple]()
        shifts = np.where(np.arange(len(scales)) == 0, *outlook[:2])

        def at(unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if (key := unit.tobytes()) not in known:
                x = self.inputs(unit[None])[0]
                arguments = *as_working((x, shifts, normals)), seeds.astype(np.uint32)
                slopes, values = map(on_host, _bounds(task.emulator, *arguments, quantities=task.quantities))
                stretch = (self.high - self.low) * np.where(self.knee > 0, np.hypot(x, self.knee), 1)
                known[key] = values / scales, np.nan_to_num(slopes * stretch / scales[:, None])
            return known[key]

        limits: list[Any] = [{"type": "ineq", "fun": lambda u: -at(u)[0][1:] - SLACK, "jac": lambda u: -at(u)[1][1:]}]
        limits = limits[: len(scales) - 1]
        if len(task.failed):
            limits.append({"type": "ineq", "fun": lambda u: task.chances(self.inputs(u[None]))[-1] - outlook[2]})
        options = {"maxiter": ITERATIONS, "ftol": 1e-6, "eps": 1e-4}
        found = minimize(
            lambda u: (at(u)[0][0], at(u)[1][0]),
            start,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(start),
            constraints=limits,
            options=options,
        )
        return np.where(np.isfinite(found.x), found.x, start)


def searched(model: Model, task: Task, candidates: Any, low: Any, high: Any, rng: np.random.Generator) -> Survey:
    """The candidates. In a box they are joined by a Sobol design, the runs, and the best of those refined."""
    if low is None and high is None:
        return survey(task, listed(model, candidates))
    inputs = len(model.box.centre)
    search = _Search(task, laws_for(model, low, high, None))
    known = [inputs_of_runs(model, f) for f in range(len(model.levels))]
    x = np.unique(np.vstack(known if candidates is None else [*known, listed(model, candidates)]), axis=0)
    filling = search.inputs(sobol_points(POINTS, inputs, int(rng.integers(2**31))))
    found = survey(task, np.vstack([search.among(x), filling]))
    scales = np.where(found.mean.std(0) > 0, found.mean.std(0), 1)
    order = np.argsort(-found.log_merit)
    # A gradient never leads to other labels, so the best design with each of the most promising ones is a start too.
    firsts = np.sort(np.unique(found.x[order][:, list(search.names.categories)], axis=0, return_index=True)[1])
    starts = [(row, CAUTIOUS) for row in order[np.union1d(range(STARTS), firsts[: 2 * STARTS])]]
    starts += [(row, HOPEFUL) for row in by_promise(found)[: 2 * STARTS]]
    refined = [search.refined(search.unit(found.x[[row]])[0], scales, how) for row, how in progress(starts, "refining")]
    found = survey(task, search.inputs(np.unique(np.round(refined, 6), axis=0)), found)
    radii = np.geomspace(*RADII, CLOUD)[:, None] / np.sqrt(inputs)
    cloud = search.unit(found.x[[found.log_merit.argmax()]]) + radii * rng.standard_normal((CLOUD, inputs))
    return survey(task, search.inputs(cloud.clip(0, 1)), found)
