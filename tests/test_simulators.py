"""The solvers, against exact solutions and published values."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import trapezoid

from dcjax import simulators
from dcjax.simulators._burgers import solve_burgers
from dcjax.simulators._cavity import solve_cavity
from dcjax.simulators._grids import centres, nodes
from dcjax.simulators._heat import solve_heat
from dcjax.simulators._poisson import solve_poisson

# Ghia, Ghia and Shin (1982), tables I and II: position along a centre line, and the velocity across it.
GHIA_Y = [0.9766, 0.9531, 0.8516, 0.7344, 0.6172, 0.5, 0.4531, 0.2813, 0.1719, 0.1016, 0.0547]
GHIA_U = {
    100: [0.84123, 0.68717, 0.23151, 0.00332, -0.13641, -0.20581, -0.2109, -0.15662, -0.1015, -0.06434, -0.03717],
    400: [0.75837, 0.55892, 0.29093, 0.16256, 0.02135, -0.11477, -0.17119, -0.32726, -0.24299, -0.14612, -0.08186],
}
GHIA_X = [0.9531, 0.9063, 0.8594, 0.8047, 0.5, 0.2344, 0.1563, 0.0938]
GHIA_V_100 = [-0.08864, -0.16914, -0.22445, -0.24533, 0.05454, 0.17527, 0.16077, 0.12317]


def order(error, coarse):
    return np.log2(error(coarse) / error(2 * coarse))


def test_poisson_converges_at_second_order_to_a_harmonic_function():
    def error(cells):
        x, y = np.meshgrid(nodes(cells), nodes(cells))
        exact, fixed = np.exp(2 * x) * np.sin(2 * y), np.pad(np.zeros((cells - 1,) * 2, bool), 1, constant_values=True)
        return abs(solve_poisson(exact, fixed) - exact).max()

    assert order(error, 16) == pytest.approx(2, abs=0.1)


def test_poisson_takes_its_five_values_where_it_says():
    u = simulators.poisson([[0.1, 0.3, 0.5, 0.7, 0.9]], 16, 17)[0]
    np.testing.assert_allclose([u[8, 0], u[8, -1], u[0, 8], u[-1, 8], u[8, 8]], [0.1, 0.3, 0.5, 0.7, 0.9])


def heat_series(x, t, left, right, alpha):
    """A parabola carries the fluxes, and a cosine series the rest."""
    k = np.pi * np.arange(1, 200)[:, None]
    parabola = ((left - right) * (x**2 / 2 - 1 / 6) - left * (x - 1 / 2)) / alpha
    modes = 2 * (np.sin(0.75 * k) - np.sin(0.25 * k)) / k - 2 * (left - right * np.cos(k)) / (alpha * k**2)
    return 0.5 + (left - right) * t + parabola + np.sum(modes * np.exp(-alpha * k**2 * t) * np.cos(k * x), axis=0)


@pytest.mark.parametrize(
    ("grid", "expected"), [(lambda n: (n, 20_000), 2), (lambda n: (512, n), 1)], ids=["space", "time"]
)
def test_heat_converges_to_its_series(grid, expected):
    def error(size):
        cells, steps = grid(size)
        found = solve_heat(jnp.array([0.8, -0.3, 0.02]), cells, steps)[-1]
        return np.sqrt(np.mean((found - heat_series(centres(cells), 5, 0.8, -0.3, 0.02)) ** 2))

    assert order(error, 16) == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize(
    ("grid", "expected"), [(lambda n: (n, 6000), 2), (lambda n: (96, 4 * n), 1)], ids=["space", "time"]
)
def test_burgers_converges_to_a_cole_hopf_solution(grid, expected):
    def exact(x, t, viscosity=0.05):
        decay = np.exp(-(np.pi**2) * viscosity * t)
        return 2 * viscosity * np.pi * decay * np.sin(np.pi * x) / (1.5 + decay * np.cos(np.pi * x))

    def error(size):
        cells, steps = grid(size)
        return abs(solve_burgers(0.05, jnp.asarray(exact(nodes(cells), 0)), steps)[-1] - exact(nodes(cells), 3)).max()

    assert order(error, 8) == pytest.approx(expected, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("reynolds", "cells"), [(100, 32), (400, 64)])
def test_cavity_matches_ghia(reynolds, cells):
    def centre_lines(flow):
        return jnp.stack([flow.u[cells // 2 - 1], flow.v[:, cells // 2 - 1]])

    u, v = solve_cavity(jnp.array([reynolds, 1.0]), cells, 0.005, 7000, 1, centre_lines)[0]
    np.testing.assert_allclose(np.interp(GHIA_Y, centres(cells), u), GHIA_U[reynolds], atol=0.012)
    if reynolds == 100:
        np.testing.assert_allclose(np.interp(GHIA_X, centres(cells), v), GHIA_V_100, atol=0.012)


def test_cavity_records_a_million_pressures_that_peak_where_the_lid_ends():
    (pressure,) = simulators.cavity([[100.0, 1.0]], 8)
    assert pressure.shape == (100, 100, 100)
    assert pressure[-1, -1, -1] == pressure[-1].max()
    assert abs(trapezoid(trapezoid(pressure[-1], dx=1 / 99), dx=1 / 99)) < 1e-3
