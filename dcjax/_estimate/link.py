"""The link between a level and those below it: the posterior of ρ in y = Σ ρ · lower + δ(x).

That is the model of Kennedy and O'Hagan (2000). A few runs cannot tell which lower levels matter, how smooth δ is, or
how large. So every combination is weighed by its marginal likelihood, and none is picked (Hoeting et al., 1999).
"""

from collections.abc import Sequence
from itertools import compress, product
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcjax import kernels
from dcjax._estimate.state import LevelData, Link
from dcjax._process.kriging import contrast_precision, run_kernel
from dcjax._runtime.arrays import eliminated, namespace, ratio, root, softmax, stop_gradient, unit_of
from dcjax._runtime.padding import some_rows

# Farther levels reach a level only through these, or as features.
NEAREST_LEVELS = 3
# More runs than this tell little more of a link.
MOST_RUNS = 72
# The prior's deviation of ρ about 1: for a finer mesh under the same equations, and for other physics.
CLOSE, LOOSE = 0.15, 0.6
# Richardson's extrapolation adds a third of the last correction for a second-order scheme, and all for a first-order.
EXTRAPOLATION = 0.3
# The logarithm of δ's size, as a share of the field's spread, has this mean and deviation.
LOG_AMPLITUDE = (-1.2, 2.5)
AMPLITUDES = 32
# δ's kernels: a linear trend plus a Matérn-5/2 term with this variance and length, in units of the design's radius.
SHAPES = ((0, 1), (0.03, 1), (1, 4), (1, 1.5), (3, 0.5))
# Each takes both nuggets. The linear one also comes with next to none, since an exact relation is strong evidence.
NUGGETS = (1e-5, 0.1)
# A scaled lower field with less than this share of the field's spread is as good as no link.
LEAST_SHARE = 0.2
# An error below this share of the field's spread is as good as none.
NEGLIGIBLE = 1e-4
# The probability from which an exact relation is worth a bet.
LEAST_EXACT = 0.1


class WeighedLinks(NamedTuple):
    """The average over all links."""

    link: Link
    probability: Float[Any, " lower_levels"]
    """That each level has a real share in the field."""


class _Hypotheses(NamedTuple):
    """Under each, ρ is mean + (spread + relative · the ratio of the fields' sizes) @ standard normals."""

    log_prior: Float[np.ndarray, " hypotheses"]
    mean: Float[np.ndarray, "hypotheses levels"]
    spread: Float[np.ndarray, "hypotheses levels levels"]
    relative: Float[np.ndarray, "hypotheses levels levels"]


def _hypotheses(runs: Sequence[int]) -> _Hypotheses:
    """No link; one level that has the same quantity, or any other; and two levels together.

    A level with fewer runs is presumably the finer one. Those with equally many are equals, whatever their order.
    """
    levels, tier = len(runs), np.cumsum(np.diff(runs, append=runs[-1])[::-1] != 0)[::-1]
    unit, zero = np.eye(levels), np.zeros((levels, levels))
    found = [(0.3, zero[0], zero, zero)]
    for level in range(levels):
        share, own = 0.3 ** tier[level], np.diag(unit[level])
        found += [(0.5 * share, unit[level], CLOSE * own, zero), (0.3 * share, unit[level], LOOSE * own, zero)]
        found.append((0.2 * share, zero[0], zero, own))
        for other in np.flatnonzero((tier >= tier[level]) & (unit[level] == 0)):
            correction = unit[level] - unit[other]
            spread = CLOSE * own + EXTRAPOLATION * np.outer(correction, unit[other])
            found.append((0.5 * share, unit[level] + EXTRAPOLATION * correction, spread, zero))
            found.append((0.1 * share, zero[0], zero, own + np.diag(unit[other])))
    prior, *forms = map(np.array, zip(*found, strict=True))
    return _Hypotheses(np.log(prior), *forms)


def _precisions(x: Float[Any, "n inputs"]) -> tuple[Float[Any, "shapes n n"], Float[Any, " shapes"], np.ndarray]:
    """K⁻¹, log det K and the log prior of each kernel of δ, on contrasts between runs, which are blind to its mean."""
    xp, found = namespace(x), []
    for (variance, length), nugget in (*product(SHAPES, NUGGETS), (SHAPES[0], np.finfo(x.dtype).eps ** (2 / 3))):
        # Each is scaled to about unit variance over the box.
        total = 1 + variance * (1 - kernels.correlation(np.asarray(2 / length**2), 2.5))
        found.append(contrast_precision(run_kernel(x, length, variance) / total, nugget))
    precisions, volumes = zip(*found, strict=True)
    # The last kernel has half of the prior.
    return xp.stack(precisions), xp.stack(volumes), np.log([*[1] * (len(volumes) - 1), len(volumes) - 1])


def spread_and_columns(data: LevelData, below: int) -> tuple[Float[Any, ""], Float[Any, ""]]:
    """The spread of a level's field over the box, and how many numbers a run is worth, as a lower level tells them.

    A few runs may all lie where the field is quiet, which the lower field shows. The second is its participation ratio.
    """
    xp, loadings = namespace(data.coordinates), data.lower.loadings[below]
    sizes = xp.linalg.svd(stop_gradient(loadings), compute_uv=False)
    quiet = xp.maximum(ratio((loadings**2).sum(), data.lower.coordinates[below].var(0).sum()), 1)
    columns = xp.maximum(ratio(sizes.sum(), root((sizes**2).sum())) ** 2, 1)
    return root(data.coordinates.var(0).sum() * quiet), columns


def _average(
    products: Float[Any, "shapes levels+1 levels+1"],
    volumes: Float[Any, " shapes"],
    odds: Float[np.ndarray, " shapes"],
    sizes: Float[Any, " levels"],
    columns: Float[Any, ""],
    contrasts: int,
    runs: Sequence[int] = (0,),
) -> WeighedLinks:
    """The posterior, from the fields' inner products under each K⁻¹. The level's own field comes last.

    The axes are: kernel, amplitude, hypothesis. For each such triple, ρ is a Bayesian linear regression. `sizes` holds
    the level's own spread over each lower one's, and `runs` their numbers of runs.
    """
    xp, prior = namespace(products), _hypotheses(runs)
    log_amplitude = np.linspace(np.log(np.finfo(products.dtype).eps) / 4, 2.5, AMPLITUDES)[:, None]
    information = (columns * products[:, None] * np.exp(-2 * log_amplitude)[..., None])[:, :, None]
    # With ρ = mean + factor @ w, these are the normal equations of w. `residual` combines the fields at w = 0.
    factor, residual = prior.spread + prior.relative * sizes[:, None], np.c_[-prior.mean, np.ones(len(prior.mean))]
    pulled = (information * residual[:, None]).sum(-1)
    precision = np.eye(len(sizes)) + factor.mT @ information[..., :-1, :-1] @ factor
    score = factor.mT @ pulled[..., :-1, None]
    identity = xp.broadcast_to(xp.eye(len(sizes)), precision.shape)
    inverse, pivots = eliminated(*(xp.moveaxis(one, (-2, -1), (0, 1)) for one in (precision, identity)))
    inverse = xp.moveaxis(inverse, (0, 1), (-2, -1))
    misfit = (pulled * residual).sum(-1) - (score * (inverse @ score)).sum((-2, -1))
    volume = columns * (volumes[:, None, None] + 2 * contrasts * log_amplitude) + xp.log(xp.maximum(pivots, 1)).sum(0)
    penalty = ((log_amplitude - LOG_AMPLITUDE[0]) / LOG_AMPLITUDE[1]) ** 2
    log_weight = xp.nan_to_num(
        prior.log_prior + odds[:, None, None] - (xp.maximum(misfit, 0) + volume + penalty) / 2, nan=-xp.inf
    )

    means = xp.nan_to_num(prior.mean + (factor @ inverse @ score)[..., 0])
    return _summarised(softmax(log_weight), means, xp.nan_to_num(factor @ inverse @ factor.mT), sizes)


def _summarised(
    weight: Float[Any, "shapes amplitudes hypotheses"],
    means: Float[Any, "shapes amplitudes hypotheses levels"],
    covariances: Float[Any, "shapes amplitudes hypotheses levels levels"],
    sizes: Float[Any, " levels"],
) -> WeighedLinks:
    """One ρ for a mixture of normal posteriors, and the mixture's scatter about it."""
    xp = namespace(weight)

    def scatter_about(rho: Float[Any, " levels"]) -> Float[Any, "shapes amplitudes hypotheses levels levels"]:
        return covariances + (means - rho)[..., None] * (means - rho)[..., None, :]

    def expected_log_error(rho: Float[Any, " levels"]) -> Float[Any, ""]:
        squares = (xp.diagonal(scatter_about(rho), axis1=-2, axis2=-1) * ratio(1, sizes**2)).sum(-1)
        return (weight * xp.log(xp.maximum(squares, 0) + NEGLIGIBLE**2)).sum()

    # Errors are judged as ratios. If an exact relation may hold, its ρ can be a better bet than the mean, which is
    # sure to miss. The covariance, taken about either, still counts every other link.
    mean, exact = xp.tensordot(weight, means, 3), ratio(xp.tensordot(weight[-1], means[-1], 2), weight[-1].sum())
    better = (weight[-1].sum() > LEAST_EXACT) & (expected_log_error(exact) < expected_log_error(mean))
    rho = xp.where(better, exact, mean)
    link = Link(rho, xp.tensordot(weight, scatter_about(rho), 3))
    return WeighedLinks(link, xp.tensordot(weight, (abs(means) > LEAST_SHARE * sizes) * (sizes > 0) * 1.0, 3))


def weigh_links(data: LevelData, parents: Sequence[bool]) -> WeighedLinks:
    """The link to these lower levels. Those on a mesh that cannot be compared have no ρ."""
    xp, count = namespace(data.coordinates), len(data.coordinates)
    usable = np.array(parents, bool) & data.span.comparable[: len(parents)]
    usable[np.flatnonzero(usable)[:-NEAREST_LEVELS]] = False
    if "scale" in data.config.without or count == 1 or not usable.any():
        return WeighedLinks(Link(usable.astype(float), np.zeros((len(usable),) * 2)), usable.astype(float))
    rows, place = some_rows(count, MOST_RUNS), np.eye(len(usable))[:, usable]
    fields = xp.stack([one[rows] for one in (*compress(data.lower.coordinates, usable), data.coordinates)])
    fields = stop_gradient(fields - fields.mean(1, keepdims=True))
    sizes = root((fields**2).sum(2).mean(1))
    spread, columns = stop_gradient(spread_and_columns(data, np.flatnonzero(usable)[-1]))
    fields = fields / xp.where(spread > 0, spread, unit_of(sizes))
    # In these units the design has a root mean square radius of about one.
    precisions, volumes, odds = _precisions(stop_gradient(data.design.x[rows] * (3 * data.relevance) ** 0.5))
    products = xp.einsum("sij,abij->sab", precisions, fields[:, None] @ fields.mT[None])
    runs = [len(fit.misses) for fit in compress(data.lower.fits, usable)]
    found = _average(products, volumes, odds, ratio(sizes[-1], sizes[:-1]), columns, len(rows) - 1, runs)
    return WeighedLinks(
        Link(place @ found.link.rho, place @ found.link.covariance @ place.T), place @ found.probability
    )
