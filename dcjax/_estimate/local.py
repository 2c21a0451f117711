"""The local link: each cell of the top level is also regressed on the lower field in the cells around it.

A residual basis holds only what a few fine runs have shown. A stencil that sharpens or shifts the lower field in those
runs does so in all its other modes too. The link is linear, so it is folded into the basis, and costs nothing later.

At each cell it is universal kriging with a ridge. The level's own kernel takes out what the inputs already explain.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dcjax._estimate.residuals import as_weights
from dcjax._estimate.rivals import earns_its_place, stacking_weights
from dcjax._estimate.state import LevelFit
from dcjax._fields.blocks import Halo, Sample
from dcjax._model.model import NO_LOCAL_LINK, LocalLink
from dcjax._runtime.arrays import eliminated, namespace, ratio

# The prior's deviations that are tried, for the length of a stencil's coefficients.
DEVIATIONS = (0.1, 0.3, 1, 3, 10)
LEAST_RUNS = 4


class LocalRecipe(NamedTuple):
    """What the regression needs, the same for every cell."""

    link: LocalLink
    precision: Float[Any, "n n"]
    residuals: Float[Any, "n runs"]
    """The centred residual fields, as weights on the runs."""
    vectors: Float[Any, "lower_latents runs"]
    latents: Float[Any, "n lower_latents"]
    """The lower latents at the level's runs, times their gain."""
    absorbed: Float[Any, "rank+1 lower_latents"]
    """How much of each the level's own latents, and its mean, already carry."""


class _Regression(NamedTuple):
    """The normal equations of each cell, without the ridge."""

    gram: Float[Any, "stencil stencil cells"]
    moment: Float[Any, "stencil cells"]
    variance: Float[Any, " cells"]
    weighted: Float[Any, "n stencil cells"]
    """The regressors, times the precision."""

    def solve(self, deviation: Any, right: Float[Any, "stencil m cells"]) -> Float[Any, "stencil m cells"]:
        """(Gram matrix + ridge)⁻¹ right."""
        xp, size = namespace(self), len(self.gram)
        rounding = np.finfo(self.gram.dtype).eps ** 0.5 * xp.trace(self.gram)
        ridge = size * self.variance / deviation**2 + rounding
        return eliminated(self.gram + xp.eye(size)[..., None] * ridge, right)[0]


def _gain(fit: LevelFit) -> Float[Any, " lower_latents"]:
    ranks = [lower.posterior.rank for lower in fit.model.data.lower.fits]
    return fit.gain[np.repeat(np.arange(len(ranks)), ranks)]


def local_recipe(fit: LevelFit, link: LocalLink) -> LocalRecipe:
    """The regression for a level with a dense posterior."""
    values, lower = fit.model.latents.values, fit.model.data.lower
    xp, count, latents = namespace(values), len(values), lower.latents * _gain(fit)
    # The processes predict only within the span of the latents. Outside it, all of a regressor counts as error.
    inside = (values @ values.T + 1) / count
    return LocalRecipe(
        link=link,
        precision=inside @ fit.precision @ inside + np.eye(count) - inside,
        residuals=as_weights(fit.model, np.eye(count) - 1 / count),
        vectors=xp.vstack([one.vectors for one in lower.fits]),
        latents=latents - latents.mean(0),
        absorbed=xp.vstack([values.T @ latents / count, latents.mean(0)]),
    )


def lower_basis(recipe: LocalRecipe, anomalies: Float[Any, "runs *cells"]) -> Float[Any, "lower_latents *cells"]:
    """The lower levels' basis vectors, from anomalies that include all their runs."""
    return namespace(recipe, anomalies).tensordot(recipe.vectors[:, : len(anomalies)], anomalies, 1)


def _at_stencils(fields: Float[Any, "m needed"], table: Int[Any, "cells stencil"]) -> Float[Any, "cells stencil m"]:
    return namespace(fields).take(fields.T, table, axis=0)


def _regression(
    recipe: LocalRecipe,
    residuals: Float[Any, "n cells"],
    basis: Float[Any, "lower_latents needed"],
    table: Int[Any, "cells stencil"],
    weights: Float[Any, " needed"],
) -> _Regression:
    xp, fields = namespace(residuals), recipe.latents @ basis * weights
    regressors, weighted = _at_stencils(fields, table), _at_stencils(recipe.precision @ fields, table)
    return _Regression(
        gram=(regressors @ weighted.mT).transpose(1, 2, 0),
        moment=(weighted @ residuals.T[..., None])[..., 0].T,
        variance=xp.maximum((residuals * (recipe.precision @ residuals)).mean(0), 0),
        weighted=weighted.T,
    )


def local_changes(
    recipe: LocalRecipe,
    anomalies: Float[Any, "runs *cells"],
    basis: Float[Any, "lower_latents *cells"],
    weights: Float[Any, "*cells"],
    halo: Halo,
) -> Float[Any, "latents+1 *cells"]:
    """What the link adds to every basis vector in a block, and last to the offset. `basis` is its `lower_basis`."""
    xp, cells = namespace(anomalies), anomalies.shape[1:]
    # A cell's neighbours share its weight, which keeps their squares in range whatever the field's unit.
    residuals = recipe.residuals @ anomalies.reshape(len(anomalies), -1) * weights.ravel()
    basis = xp.hstack([basis.reshape(len(basis), -1), lower_basis(recipe, halo.anomalies)])
    found = _regression(recipe, residuals, basis, halo.table, halo.weights)
    stencil = recipe.link.weight * found.solve(recipe.link.deviation, found.moment[:, None])[:, 0]
    lower = sum(xp.take(basis, columns, axis=1) * stencil[place] for place, columns in enumerate(halo.table.T))
    return xp.vstack([lower, -recipe.absorbed @ lower]).reshape(-1, *cells)


def _left_out_misses(fit: LevelFit, sample: Sample) -> Float[np.ndarray, "deviations+1 n cells"]:
    """Without the link, and with each deviation. The run leaves the stencils and the lower levels too."""
    recipe, lower = local_recipe(fit, NO_LOCAL_LINK), fit.model.data.lower
    residuals = recipe.residuals @ (sample.anomalies * sample.weights)[:, sample.table[:, 0]]
    basis, diagonal = lower_basis(recipe, sample.anomalies), recipe.precision.diagonal()[:, None]
    found = _regression(recipe, residuals, basis, sample.table, sample.weights)
    lower_misses = (lower.latents - lower.left_out) * _gain(fit) @ basis * sample.weights
    lower_misses = _at_stencils(lower_misses, sample.table).T
    each = [recipe.precision @ residuals / diagonal + lower_misses[:, 0]]
    for deviation in DEVIATIONS:
        # How far the stencil moves for a unit change in each run's residual.
        influence = found.solve(deviation, found.weighted.swapaxes(0, 1)).swapaxes(0, 1)
        stencil = (influence * residuals[:, None]).sum(0)
        left = recipe.precision @ residuals - (found.weighted * stencil).sum(1)
        misses = ratio(left, diagonal - (influence * found.weighted).sum(1))
        without_run = stencil - influence * misses[:, None]
        each.append(misses + lower_misses[:, 0] + (lower_misses * without_run).sum(1))
    return np.array(each)


def can_link_locally(fit: LevelFit) -> bool:
    """Whether the level's shapes and settings allow it. Its regression takes no derivatives."""
    processes, without = fit.model.processes, fit.model.data.config.without
    wanted = "local" not in without and "selection" not in without and fit.model.feature_map.size > 0
    return wanted and processes.inducing is None and processes.rows == processes.runs >= LEAST_RUNS


def choose_local_link(fit: LevelFit) -> LocalLink:
    """The link that does best on a sample of the cells, if any earns its place."""
    span = fit.model.data.span
    if not can_link_locally(fit) or span.survey.stencils is None:
        return NO_LOCAL_LINK
    misses = _left_out_misses(fit, span.survey.stencils)
    errors = np.linalg.norm(misses, axis=(1, 2))
    best, rounding = int(errors[1:].argmin()), span.floors[-1]
    if not rounding < errors[0] or not earns_its_place(errors[1 + best], errors[0], len(fit.loo_errors)):
        return NO_LOCAL_LINK
    weights = stacking_weights(misses[[0, 1 + best]])
    stacked = np.linalg.norm(np.tensordot(weights, misses[[0, 1 + best]], 1))
    return LocalLink(np.float64(DEVIATIONS[best]), weights[1], stacked / errors[0])
