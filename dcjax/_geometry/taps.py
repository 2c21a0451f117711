"""Linear interpolation through a body's own cells, with an estimate of its error."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from dcjax._geometry.bodies import Body
from dcjax._geometry.cells import spanned
from dcjax._geometry.search import Found, find
from dcjax._labels.matching import Points
from dcjax._runtime.arrays import eliminated, namespace, ratio, root
from dcjax._runtime.trees import pytree

# Damps the slope of cell data in a direction in which a cell has hardly a neighbour.
RIDGE = 0.003
# On a line, the miss at the next node is a third of Taylor's bound, while the error between two nodes reaches it.
CURVATURE = 3
# A curved boundary bulges beyond its chords, by up to this share of their length.
BULGE = 0.15
# The body may reach this many of its predicted deviations farther.
DEVIATIONS = 5


@pytree
class Taps:
    """The value at each position is a weighted sum of those at a few sites."""

    index: Float[Any, "positions taps"]
    """Of the sites. In a model they are floats, as all its leaves are."""
    weights: Float[Any, "positions taps"]
    checks: Float[Any, "positions checks taps"]
    """More weighted sums, whose squares add up to the variance of that value's error."""


def in_space_of(points: Points, positions: Float[Any, "k _"], name: str) -> Float[Any, "k dimensions"]:
    """The positions with the columns of the points, where one of the two leaves out a column that is constant."""
    xp, given, columns = namespace(positions), positions.shape[1], spanned(points)
    if given == points.shape[1]:
        return positions
    if given == len(columns):
        constant = np.where(np.isin(np.arange(points.shape[1]), columns), 0, points[0])
        return positions @ np.eye(points.shape[1], dtype=positions.dtype)[columns] + constant.astype(positions.dtype)
    if xp is np and given > points.shape[1] and not np.ptp(positions[:, points.shape[1] :], axis=0).any():
        return positions[:, : points.shape[1]]
    raise ValueError(f"{name} has {given} dimensions and the mesh has {points.shape[1]}; use one space.")


def _affine(offsets: Float[Any, "k n d"], ways: Float[Any, "k q d"], ridge: float) -> Float[Any, "k q n+1"]:
    """The weights of a first site and of others at these offsets, for the plane through them, at the ends of the ways.

    With more offsets than dimensions, the plane holds the first site and fits the rest.
    """
    xp = namespace(offsets, ways)
    inverse_lengths = ratio(1, root((offsets**2).sum(2)))
    directions = offsets * inverse_lengths[..., None]

    def solved(matrices: Float[Any, "k p p"], right: Float[Any, "k p q"]) -> Float[Any, "k p q"]:
        damped = matrices + (ridge + xp.finfo(matrices.dtype).eps) * xp.eye(matrices.shape[1], dtype=matrices.dtype)
        return xp.moveaxis(eliminated(xp.moveaxis(damped, 0, -1), xp.moveaxis(right, 0, -1))[0], -1, 0)

    if offsets.shape[1] <= offsets.shape[2]:
        shares = solved(directions @ directions.mT, directions @ ways.mT)
    else:
        shares = directions @ solved(directions.mT @ directions, ways.mT)
    others = shares.mT * inverse_lengths[:, None]
    return xp.concatenate([1 - others.sum(2, keepdims=True), others], axis=2)


def _within(body: Body, weights: Float[Any, "k taps"]) -> Float[Any, "k taps"]:
    """Beyond a simplex, values on nodes stay as they are on its edge."""
    if body.on_cells:
        return weights
    inside = namespace(weights).where(weights > 0, weights, 0)
    return inside / inside.sum(1, keepdims=True)


def _taps(
    body: Body,
    positions: Float[Any, "k dimensions"],
    points: Float[Any, "nodes dimensions"],
    deviations: Float[Any, "nodes dimensions"] | None,
    found: Found,
) -> Taps:
    xp = namespace(points, positions)
    index = xp.asarray(body.stencils)[found.simplex]
    around = xp.asarray(body.sites_for(points))[index] - positions[:, None]
    taps, dimensions = around.shape[1:]
    fitted, first_check = (taps, 1) if body.on_cells else (body.dimension + 1,) * 2

    def weights_at(ways: Float[Any, "k q dimensions"]) -> Float[Any, "k q taps"]:
        found = _affine(around[:, 1:fitted] - around[:, :1], ways - around[:, :1], RIDGE * body.on_cells)
        return xp.pad(found, ((0, 0), (0, 0), (0, taps - fitted)))

    def bound(weights: Float[Any, "k q taps"], ways: Float[Any, "k q dimensions"]) -> Float[Any, "k q"]:
        """Taylor's, on the error for a unit curvature."""
        return (abs(weights) * ((around[:, None] - ways[:, :, None]) ** 2).sum(3)).sum(2)

    here, beyond = xp.zeros_like(around[:, :1]), around[:, first_check:]
    unheld, continued = weights_at(here), weights_at(beyond)
    weights = _within(body, unheld[:, 0])[:, None]
    # How far the plane misses the sites beyond shows the curvature. A face without a neighbour repeats a site.
    counts = (index[:, first_check:, None] != index[:, None, :first_check]).all(2).astype(around.dtype)
    reach, freedom = bound(continued, beyond) / CURVATURE, counts.sum(1)
    if body.on_cells:  # The plane was fitted to the very sites that check it.
        reach, freedom = 2 * ((beyond - around[:, :1]) ** 2).sum(2), (freedom - body.dimension).clip(1)
    scale = bound(weights, here) * ratio(counts, reach * root(freedom)[:, None])
    checks = [(continued - xp.eye(taps, dtype=around.dtype)[first_check:]) * scale[..., None], unheld - weights]
    if deviations is not None:
        shifts = (abs(weights[:, 0, :, None]) * body.sites_for(deviations)[index]).sum(1)
        checks.append(weights_at(shifts[:, None] * xp.eye(dimensions, dtype=around.dtype)) - unheld)
    return Taps(index, weights[:, 0], xp.concatenate(checks, axis=1))


def taps_at(
    body: Body,
    positions: Float[Any, "k dimensions"],
    points: Float[Any, "nodes dimensions"] | None = None,
    deviations: Float[Any, "nodes dimensions"] | None = None,
) -> tuple[Taps, Bool[Any, " k"]]:
    """The taps, and whether each position is farther from the body than chords, uncertainty and rounding explain.

    The error has three parts: from the field's curvature, from lying outside, and from the nodes' `deviations`. Other
    `points` may stand in for the body's own. All three may be traced.
    """
    points = body.points.astype(positions.dtype) if points is None else points
    xp, found = namespace(points, positions), find(points, body.simplices, positions)
    nodes = xp.asarray(body.simplices)[found.simplex]
    corners = xp.asarray(points)[nodes]
    chords = xp.sqrt(((corners[:, None] - corners[:, :, None]) ** 2).sum(3).max((1, 2)))
    rounding = 4 * np.finfo(np.float32).eps * np.ptp(body.points, axis=0).max()
    slack = BULGE * chords * (len(spanned(body.points)) > 1) + rounding
    slack += 4 * xp.finfo(positions.dtype).eps * abs(body.points).max()
    if deviations is not None:
        slack += DEVIATIONS * xp.sqrt((deviations**2).sum(1))[nodes].max(1)
    outside = xp.sqrt(((found.nearest - positions) ** 2).sum(1)) > slack
    return _taps(body, positions, points, deviations, found), outside


def _widened(taps: Taps, before: int, after: int, checks: int = 0) -> Taps:
    """With more taps that have no say, and more checks that find nothing."""
    xp, sides = namespace(taps), (before, after)
    index, weights = xp.pad(taps.index, ((0, 0), sides), mode="edge"), xp.pad(taps.weights, ((0, 0), sides))
    return Taps(index, weights, xp.pad(taps.checks, ((0, 0), (0, checks), sides)))


def product_taps(factors: Sequence[Taps], strides: Sequence[int]) -> Taps:
    """On a grid of several lines, or along one axis of any kind. The `index` counts cells of the flattened field."""
    xp, steps = namespace(factors), [one.index * stride for one, stride in zip(factors, strides, strict=True)]
    if len(factors) == 1:
        return replace(factors[0], index=steps[0])
    index, weights = 0 * steps[0][:, :1], xp.ones_like(factors[0].weights[:, :1])
    for one, own in zip(factors, steps, strict=True):
        index = (index[:, :, None] + own[:, None, :2]).reshape(len(own), -1)
        weights = (weights[:, :, None] * one.weights[:, None, :2]).reshape(len(own), -1)
    # Each line is checked where it passes through the cell's first corner.
    indices, checks, first = [index], [], index.shape[1]
    total = first + sum(own.shape[1] for own in steps)
    for one, own in zip(factors, steps, strict=True):
        indices.append(index[:, :1] - own[:, :1] + own)
        checks.append(_widened(one, first, total - first - own.shape[1]).checks)
        first += own.shape[1]
    weights = xp.pad(weights, ((0, 0), (0, total - weights.shape[1])))
    return Taps(xp.concatenate(indices, axis=1), weights, xp.concatenate(checks, axis=1))


def joined_taps(each: Sequence[Taps]) -> Taps:
    """Those of several lists of positions, end to end."""
    checks, taps = np.max([one.checks.shape[1:] for one in each], axis=0)
    alike = [_widened(one, 0, taps - one.index.shape[1], checks - one.checks.shape[1]) for one in each]
    return jax.tree.map(lambda *parts: namespace(parts).concatenate(parts), *alike)


def as_matrix(index: Int[np.ndarray, "k taps"], weights: Float[np.ndarray, "k taps"], sites: int) -> sparse.csr_array:
    """Weighted sums of the sites, without the entries that are zero."""
    rows = np.repeat(np.arange(len(index)), index.shape[1])
    matrix = sparse.csr_array((weights.ravel(), (rows, index.ravel())), shape=(len(index), sites))
    matrix.eliminate_zeros()
    return matrix


def interpolation_matrix(body: Body, positions: Points) -> sparse.csr_array:
    """The weights alone, with the nearest point's value outside the body."""
    found, sites = find(body.points, body.simplices, positions), body.sites
    index = (body.stencils if body.on_cells else body.simplices)[found.simplex]
    around = sites[index] - found.nearest[:, None]
    weights = _affine(around[:, 1:] - around[:, :1], -around[:, :1], RIDGE * body.on_cells)[:, 0]
    # A site that has no say must not pass on its NaN.
    return as_matrix(index, _within(body, np.where(abs(weights) < 1e-10, 0, weights)), len(sites))
