"""Cells are the same if their positions are, however they were ordered, rounded or stored."""

import numpy as np
import pytest

from dcjax._labels.matching import match_cells

RNG = np.random.default_rng(0)
UTM = np.array([4.5e5, 5.4e6])
GRID = np.stack(np.meshgrid(np.arange(9.0), np.arange(7.0)), axis=-1).reshape(-1, 2)
SCATTERED = GRID + RNG.uniform(-0.3, 0.3, GRID.shape)
AXIS = np.linspace(0, 1, 32)[:, None]
WALL = np.stack(np.meshgrid(np.linspace(0, 1, 7), np.geomspace(1e-7, 1, 15)), axis=-1).reshape(-1, 2)


def digits(points, count):
    return np.vectorize(lambda value: float(f"{value:.{count}g}"))(points)


SAME = {
    "exactly": (SCATTERED, SCATTERED),
    "two decimals": (AXIS, AXIS.round(2)),
    "two decimals in float32": (AXIS + 40, (AXIS + 40).round(2).astype("f4")),
    "both rounded": (AXIS.round(3), AXIS.round(2)),
    "three digits over decades": (10 ** (6 * AXIS), digits(10 ** (6 * AXIS), 3)),
    "a clock that adds in float32": (np.arange(1, 501)[:, None] / 10, np.cumsum(np.full((500, 1), 0.1, "f4"), axis=0)),
    "float32 far from the origin": (UTM + 0.37 + 10 * GRID, (UTM + 0.37 + 10 * GRID).astype("f4")),
    "six digits far from the origin": (UTM + 100 * SCATTERED, digits(UTM + 100 * SCATTERED, 6)),
    "a boundary layer in float32": (WALL, WALL.astype("f4")),
}


@pytest.mark.parametrize("pair", SAME.values(), ids=SAME)
def test_the_same_cells_are_found_in_any_order(pair):
    order = np.random.default_rng(1).permutation(len(pair[0]))
    for own, wanted in (pair, pair[::-1]):
        match = match_cells(own[order], wanted)
        assert match.difference is None
        np.testing.assert_array_equal(order[match.index], np.arange(len(order)))
        assert match_cells(own, wanted).in_order


OTHER = {
    "half a metre at a UTM northing": (UTM + 10 * GRID, UTM + 10 * GRID + [0, 0.5]),
    "the same without a grid": (UTM + 10 * SCATTERED, UTM + 10 * SCATTERED + [0, 0.5]),
    "round numbers are not rounded ones": (GRID / 10, (GRID + 0.3 * (SCATTERED - GRID)) / 10),
    "stretched by a thousandth": (AXIS, 1.001 * AXIS),
    "one cell along": (AXIS, AXIS + 1 / 31),
    "a thicker boundary layer": (WALL, np.where(WALL < 1e-6, 1.5 * WALL, WALL)),
}


@pytest.mark.parametrize("pair", OTHER.values(), ids=OTHER)
def test_cells_that_have_moved_are_not(pair):
    for own, wanted in (pair, pair[::-1]):
        assert "elsewhere" in match_cells(own, wanted).difference


def test_longitudes_wrap_around():
    east = np.arange(0, 360, 7.2)[:, None]
    match = match_cells(np.float32(east - 180), east, [360])
    np.testing.assert_array_equal(match.index, np.roll(np.arange(50), 25))
    assert match.difference is None


def test_cells_that_share_a_place_keep_their_order_or_are_refused():
    cracked = np.r_[SCATTERED, SCATTERED[:5]]
    assert match_cells(cracked.astype("f4"), cracked).in_order
    assert "cannot be told apart" in match_cells(cracked[::-1], cracked).difference


def test_some_cells_are_found_among_more():
    match = match_cells(SCATTERED, np.r_[SCATTERED[[7, 3]], [[50, 50]]])
    assert (match.index.tolist(), match.difference) == ([7, 3, -1], "has 63 cells, not 3")
