"""Inputs that depend on each other are named wherever that would mislead, and nowhere else."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dcjax
from dcjax._inputs.dependence import relations_among

RNG = np.random.default_rng(0)


def related(x):
    return sorted(one.column for one in relations_among(x, list(range(x.shape[1])), len(x)))


def test_sums_products_and_strong_correlations_are_found():
    a, b, c = 10 ** RNG.uniform(0, 2, (3, 40))
    assert related(np.c_[c, (100 * RNG.dirichlet([1, 1, 1], 40)).round()]) == [1, 2, 3]
    assert related(np.c_[a, b, 1e6 * a / b, c]) == [0, 1, 2]
    assert related(np.c_[a - 20, b - 20, (a - 20) * (b - 20)]) == [0, 1, 2]
    assert related(RNG.multivariate_normal([0, 0, 0], [[1, 0, 0.97], [0, 1, 0], [0.97, 0, 1]], 40)) == [0, 2]


@pytest.mark.parametrize(("runs", "inputs"), [(3, 2), (4, 2), (6, 5), (12, 10), (40, 50), (52, 50), (200, 3)])
def test_independent_inputs_never_are(runs, inputs):
    for seed in range(100):
        assert not related(np.random.default_rng(seed).random((runs, inputs)))
        assert not related(dcjax.nested_design([1] * inputs, [9] * inputs, [runs], seed)[0])
        assert not related(np.random.default_rng(seed).normal(size=(runs, inputs)))


@pytest.mark.parametrize("centre", [0, 5])
def test_nor_are_those_of_classical_designs(centre):
    corners, star = (
        np.array(list(itertools.product([-1.0, 1], repeat=5))),
        np.r_[np.eye(5), -np.eye(5), np.zeros((1, 5))],
    )
    for design in (corners, star, np.r_[corners, 2 * star]):
        assert not related(centre + design)


@pytest.mark.slow
def test_fractions_that_sum_to_one():
    table = pd.DataFrame(RNG.dirichlet([2, 2, 2], 50), columns=["sand", "silt", "clay"]).assign(load=RNG.random(50))
    field = np.sin(table.values @ RNG.normal(size=(4, 6)))
    model, words = dcjax.fit([table[:40]], [field[:40]]), r"depend on each other \(sand, silt, clay\)"
    np.testing.assert_allclose(dcjax.predict_mean(model, table[40:].round(3)), field[40:], atol=0.05)
    with pytest.warns(UserWarning, match=words + ".* breaks that relation in row 1"):
        dcjax.predict(model, [[0.3, 0.3, 0.4, 0.5], [0.3, 0.3, 0.45, 0.5]])
    with pytest.warns(UserWarning, match=words + ". Sobol") as caught:
        dcjax.sobol_indices(model, table.min(), table.max(), samples=64)
    assert len(caught) == 1
    assert dcjax.sobol_indices(model, distributions=[0.3, 0.3, 0.4, stats.uniform()], samples=64).overall_total[3] > 0.9
    assert "depend on each other: sand, silt, clay" in dcjax.summary(model)
