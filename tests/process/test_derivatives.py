"""Derivatives as observations, against closed forms and against leaving runs out one by one."""

import os

import jax
import numpy as np
import pytest

from dcjax._estimate.processes import Derivatives, Latents, build_processes
from dcjax._process.conditioning import exactly
from dcjax._process.derivatives import between
from dcjax._process.forms import Axes, Candidate, Form, even_shares
from dcjax._process.likelihood import observed_covariance
from dcjax._process.terms import SMOOTHEST, Matern
from dcjax._runtime.trees import rows_of
from dcjax.config import Config
from tests import toys

ROOT3, ROOT5 = np.sqrt(3), np.sqrt(5)
# Of each kernel k(d) at a signed distance d: its value, k′ and −k″.
FORMULAS = {
    1.5: lambda d: np.exp(-ROOT3 * abs(d)) * np.array([1 + ROOT3 * abs(d), -3 * d, 3 - 3 * ROOT3 * abs(d)]),
    2.5: lambda d: (
        np.exp(-(r := ROOT5 * abs(d))) * np.array([1 + r + r**2 / 3, -5 * d * (1 + r) / 3, 5 * (1 + r - r**2) / 3])
    ),
    SMOOTHEST: lambda d: np.exp(-(d**2) / 2) * np.array([1 + 0 * d, -d, 1 - d**2]),
}


@pytest.mark.parametrize("smoothness", FORMULAS)
def test_the_covariance_of_derivatives_is_the_textbooks_even_at_distance_zero(smoothness):
    x, length = np.array([[0.0], [1e-9], [1e-5], [0.4], [1.5]]), 0.7
    kernel = Matern(np.log([length**-2]), np.zeros(()), np.array(smoothness))
    rows = np.vstack([x, x]), np.vstack([0 * x, 1 + 0 * x])
    value, first, second = FORMULAS[smoothness]((x - x.T) / length)
    expected = np.block([[value, -first / length], [first / length, second / length**2]])
    np.testing.assert_allclose(jax.jit(between)(kernel, rows, rows), expected, atol=1e-6)


def test_a_run_leaves_with_its_derivatives():
    rng, runs = np.random.default_rng(0), np.array([3, 0, 3, 1, 0, 4])
    more = Derivatives(runs, rng.normal(size=(6, 2)), rng.normal(size=(6, 2)), np.full((6, 2), 0.01))
    axes = Axes(rng.uniform(-1, 1, (5, 2)), even_shares(2), derivatives=6)
    latents = Latents(axes, rng.normal(size=(5, 2)), np.ones(2), np.zeros((5, 2)), more)
    process = rows_of(build_processes(latents, [Candidate("any", Form(2.5))], Config()).stacks[0], 0)
    moved = process.data.points + 0.1
    loo = jax.jit(exactly)(process, moved, latents.blocks)[1]
    matrix, targets = np.asarray(jax.jit(observed_covariance)(process)[0]), process.data.targets
    cross = np.asarray(jax.jit(between)(process.kernel, (moved, None), (process.data.points, process.data.tangents)))
    for run in range(5):
        others = np.flatnonzero(np.r_[:5, runs] != run)
        inverse, own = np.linalg.inv(matrix[np.ix_(others, others)]), matrix[run, others]
        np.testing.assert_allclose(loo.mean[run], own @ inverse @ targets[others], atol=1e-7)
        np.testing.assert_allclose(loo.chained[run], cross[run, others] @ inverse @ targets[others], atol=1e-7)
        np.testing.assert_allclose(loo.variance[run], matrix[run, run] - own @ inverse @ own, rtol=1e-7)


@pytest.mark.slow
def test_a_derivative_by_one_side_reads_no_unset_memory():
    """glibc fills what it hands out with a huge number, which shows any read of it."""
    script = """
import jax, numpy as np
from dcjax import kernels
jax.config.update("jax_enable_x64", True)
a, tangents, b = (np.random.default_rng(0).random((2, count, 21)) for count in (760, 760, 1024))
def along(a, tangents, b):
    return jax.jvp(lambda a: kernels.squared_distance(a, b), (a,), (tangents,))[1]
expected = 2 * ((a * tangents).sum(2, keepdims=True) - tangents @ b.mT)
print(all(np.allclose(jax.jit(jax.vmap(along))(a, tangents, b), expected) for _ in range(3)))
"""
    assert toys.python("-c", script, env=os.environ | {"MALLOC_PERTURB_": "129", "XLA_FLAGS": ""}).strip() == "True"
