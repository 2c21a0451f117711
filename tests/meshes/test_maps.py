"""Maps never fold, their inverse is exact, and the registration's gradient is that of its loss."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicHermiteSpline

from dcjax._meshes import registration
from dcjax._meshes.grids import Axis, Line, filled, interpolate, stencil
from dcjax._meshes.maps import aligned, moving, origins

OPEN, RING, STATIONS = Axis(7, True, False), Axis(6, True, True), Axis(3, False, False)
CHARTS = [(OPEN,), (RING,), (OPEN, OPEN), (STATIONS, OPEN), (RING, OPEN), (OPEN, OPEN, OPEN)]


def grid_for(axes, size, margin=0.0):
    ring, line = Line(0, 1 / size, size), Line(-margin, (1 + 2 * margin) / (size - 1), size)
    return tuple(ring if axis.periodic else line if axis.moves else Line(0, 0.5, 3) for axis in axes)


def places_of(grid):
    return np.stack(np.meshgrid(*(line.points for line in grid), indexing="ij")).reshape(len(grid), -1)


def random_shifts(axes, size, maps=3):
    return np.random.default_rng(0).normal(0, size, (maps, len(moving(axes)), *(axis.knots for axis in axes)))


def test_a_line_is_inverted_as_numpy_does():
    shifts, knots, s = random_shifts([OPEN], 0.03), np.linspace(0, 1, 7), np.linspace(0.1, 0.9, 50)
    for found, own in zip(origins(shifts, s[None], [OPEN])[0], shifts[:, 0], strict=True):
        np.testing.assert_allclose(found, np.interp(s, knots + own, knots), atol=1e-12)


@pytest.mark.parametrize("axes", CHARTS)
def test_wild_shifts_do_not_fold(axes):
    shifts, places = random_shifts(axes, 0.5, 8), np.random.default_rng(1).uniform(-0.1, 1.1, (len(axes), 500))
    along, centre = moving(axes), np.array(origins(shifts, places, axes))
    steps = [np.array(origins(shifts, places + 1e-7 * np.eye(len(axes))[k][:, None], axes)) - centre for k in along]
    assert (np.linalg.det(np.transpose(steps, (2, 3, 0, 1))[..., along]) > 0).all()
    np.testing.assert_allclose(origins(jnp.asarray(shifts), jnp.asarray(places), axes), centre, atol=1e-9)


@pytest.mark.parametrize("axes", CHARTS)
def test_a_field_comes_back_from_the_aligned_grid(axes):
    old, new, shifts = grid_for(axes, 40), grid_for(axes, 70, 0.15), random_shifts(axes, 0.015)
    places = places_of(old)
    field = np.sin(2 * np.pi * places + 1).sum(0) * np.cos(2 * np.pi * places[0])
    there = aligned(np.stack([field.reshape([line.size for line in old])] * 3), shifts, old, new, axes)
    for shape, own in zip(there, shifts, strict=True):
        back = interpolate(shape.reshape(-1, 1), stencil(origins(own[None], places, axes), new, axes)).ravel()
        unmoved = interpolate(shape.reshape(-1, 1), stencil(list(places), new, axes)).ravel()
        assert np.std(back - field) < min(0.01, np.std(unmoved - field) / 10)


def test_interpolation_is_the_hermite_cubic_of_central_differences():
    line, values, s = Line(0, 0.1, 11), np.random.default_rng(0).normal(size=11), np.linspace(0, 1, 97)
    expected = CubicHermiteSpline(line.points, values, np.gradient(values, 0.1))(s)
    np.testing.assert_allclose(interpolate(values[:, None], stencil([s], (line,), [OPEN]))[:, 0], expected, atol=1e-12)


@pytest.mark.parametrize("xp", [np, jnp])
def test_masked_cells_take_their_nearest_neighbour(xp):
    field = xp.array([[[np.nan] * 5, [np.nan, 1, np.nan, np.nan, 4]]])
    np.testing.assert_array_equal(filled(field), [[[1, 1, 1, 4, 4]] * 2])


@pytest.mark.parametrize("axes", CHARTS)
def test_the_registrations_gradient(axes):
    grid, rng = grid_for(axes, 24), np.random.default_rng(0)
    fields = np.sin(2 * np.pi * places_of(grid)[None] + rng.normal(size=(4, len(axes), 1))).prod(1)
    runs = registration.Runs(np.zeros((4, 1)), fields.reshape(4, *(line.size for line in grid)), grid)
    mismatch = registration._Mismatch(runs, axes, 0.03)
    for loss, size in ((mismatch.loss, 0.03), (lambda shifts: registration._fold_penalty(shifts, axes), 0.2)):
        shifts = random_shifts(axes, size, 4)
        gradient = loss(shifts)[1]
        step = 3e-4 * gradient / abs(gradient).max()
        assert (loss(shifts + step)[0] - loss(shifts - step)[0]) / 2 == pytest.approx(np.sum(gradient * step), rel=0.02)
