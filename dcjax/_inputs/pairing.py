"""Merges repeated runs, and pairs runs across fidelities."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from dcjax._inputs.box import SAME_INPUT, Box, unwarp
from dcjax._runtime.arrays import stop_gradient
from dcjax._runtime.reporting import warn
from dcjax._runtime.sparse import Sparse, selection
from dcjax._runtime.trees import pytree, static
from dcjax.kernels import squared_distance

# The widest gap between partners, in half-widths of the design.
LOOSEST_MATCH = 2e-3
# Two values this close, for their size, are one value that has passed through float32.
ROUNDING = 2e-7
GRID_CAVEAT = (
    "has its runs on a grid. Each has neighbours along the axes, so leaving it out can understate the error between "
    "the grid's lines. Check the model on a few runs at random inputs."
)


@pytree
class Design:
    """One level's distinct runs, in an order that does not depend on the user's."""

    x: Float[Any, "n varying"]
    group: Int[Any, " rows"]
    """The distinct run that each of the user's rows belongs to, or −1 if it is not used."""
    pairs: list[Int[Any, " n"]]
    """For each lower level, its run at the same input, or −1."""
    nested: bool = static()
    """Whether no partner is missing."""
    repeated: bool = static(default=False)
    """Whether some distinct run has several rows."""


def averaging(group: Int[Any, " rows"], count: int, start: int = 0, total: int | None = None) -> Sparse:
    """The matrix that averages rows into `count` groups. They may be those from `start` on, of `total` rows."""
    members = selection(group, count).T
    weights = members.values / (members @ np.ones(len(group)))[members.rows]
    return Sparse(members.rows, start + members.columns, weights, (count, total or len(group)))


def warn_if_reversed(designs: Sequence[Design]) -> None:
    """The top level is the one that is emulated, and it seldom has the most runs."""
    first, last = len(designs[0].x), len(designs[-1].x)
    if last > first:
        warn(
            f"The levels look reversed: level 0 has {first} runs and level {len(designs) - 1} has {last}. "
            "Pass the cheapest fidelity first."
        )


def on_grid(x: Float[np.ndarray, "n varying"]) -> bool:
    """Whether distinct runs share their inputs' values, as in a factorial or a one-at-a-time design."""
    values = [len(np.unique(column)) for column in x.T]
    return bool(x.shape[1] > 1 and np.median(values) <= (len(x) + 1) / 2 + 1 and np.median(values) < len(x))


def _distinct(x: Float[np.ndarray, "runs varying"], u: Float[np.ndarray, "runs varying"]) -> Int[np.ndarray, " runs"]:
    """The rank of each run among the distinct ones. Repeats differ by no more than rounding in any input."""
    order = np.argsort(x, axis=0)
    x, u = np.take_along_axis(x, order, 0), np.take_along_axis(u, order, 0)
    step = np.diff(u, axis=0, prepend=u[:1])
    same_digits = (np.diff(x, axis=0, prepend=x[:1]) <= ROUNDING * abs(x)) & (step <= SAME_INPUT)
    value = np.empty(x.shape, int)
    np.put_along_axis(value, order, np.cumsum(~same_digits & (step > 0), axis=0), 0)
    return np.unique(value, axis=0, return_inverse=True)[1].ravel()


def _tolerance(centre: Float[Any, " d"], radius: Float[Any, " d"]) -> Float[Any, " d"]:
    """About six digits of the largest value, in half-widths."""
    return (SAME_INPUT * (abs(centre) + radius) / radius).clip(2 * SAME_INPUT, LOOSEST_MATCH)


def pair_runs(xs: Sequence[np.ndarray], box: Box) -> list[Design]:
    """Each level's distinct runs. Inputs pair across levels if they agree to about six digits."""
    columns, is_plain = box.sources, np.isin(box.sources, box.reals)
    # Any other kind is compared in its coordinates, moved away from zero so that their rounding counts.
    ends = unwarp(np.stack([box.centre - box.radius, box.centre + box.radius]), box.knee)[:, columns]
    low, high = np.where(is_plain, ends, [[1], [3]])
    centre, radius = low / 2 + high / 2, high / 2 - low / 2
    # Partners must be close both in the user's units and on the scale that is modelled.
    in_units = _tolerance(centre, radius) * radius
    tolerance = np.where(box.knee[columns] > 0, LOOSEST_MATCH, _tolerance(centre, radius))
    levels: list[Design] = []
    raws: list[np.ndarray] = []
    for given in xs:
        u = box.standardise(given)
        raw = np.where(is_plain, given[:, columns], u + 2)
        group = _distinct(raw, u)
        merge = averaging(group, int(group.max()) + 1)
        x, raw, pairs = merge @ u, merge @ raw, []
        for below, raw_below in zip(levels, raws, strict=True):
            distance, row = KDTree(below.x / tolerance).query(x / tolerance, p=np.inf)
            # Two runs of one level never share a partner: only the nearer is the same run.
            mutual = KDTree(x / tolerance).query(below.x[row] / tolerance, p=np.inf)[1] == np.arange(len(x))
            close = (distance <= 1) & (abs(raw - raw_below[row]) <= in_units).all(1)
            pairs.append(np.where(close & mutual, row, -1))
            x = np.where(pairs[-1][:, None] >= 0, below.x[row], x)
        levels.append(Design(x, group, pairs, all((rows >= 0).all() for rows in pairs), len(x) < len(group)))
        raws.append(raw)
    return levels


def pair_traced_runs(xs: Sequence[Array], box: Box, nested: bool) -> tuple[list[Design], Array, Array]:
    """`pair_runs` for traced inputs. Also whether a partner is missing, and whether a run is repeated."""
    designs: list[Design] = []
    # A loose match is safe only where every run is known to have a partner.
    tolerance = LOOSEST_MATCH if nested else stop_gradient(_tolerance(box.centre, box.radius))[box.sources]
    missing = repeated = jnp.array(False)
    for given in xs:
        x = box.standardise(given)
        order = jnp.lexsort(stop_gradient(x).T[::-1])
        distances = [squared_distance(*stop_gradient((x[order] / tolerance, below.x / tolerance))) for below in designs]
        pairs = [jnp.where(one.min(1) <= x.shape[1], one.argmin(1), -1) for one in distances]
        designs.append(Design(x[order], jnp.argsort(order), pairs, nested))
        missing |= (pairs[-1] < 0).any() if pairs else False
        repeated |= (abs(jnp.diff(x[order], axis=0)) <= SAME_INPUT).all(1).any()
    return designs, missing, repeated


def require_nested(designs: Sequence[Design], shapes: Sequence[tuple[int, ...]]) -> None:
    """Raise unless the data suits the paper's model."""
    for f in range(1, len(shapes)):
        if shapes[f] != shapes[0]:
            raise ValueError(
                f"level {f} has fields of shape {shapes[f]} and level 0 of {shapes[0]}; "
                "the paper's model needs one shape, so resample them or use the default Config()."
            )
        if designs and len(lone := np.flatnonzero(designs[f].pairs[-1] < 0)):
            run = np.isin(designs[f].group, lone).argmax()
            raise ValueError(
                f"level {f}, run {run} has no run at the same input in level {f - 1}; "
                "the paper's model needs a nested design, so add that run or use the default Config()."
            )
