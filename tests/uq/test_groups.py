"""Sobol indices of groups, beside their closed forms."""

import numpy as np
import pandas as pd
import pytest

import dcjax

NAMES, RNG = ["a", "b", "c"], np.random.default_rng(0)
DEPENDENT = RNG.multivariate_normal(np.zeros(3), 0.09 * np.array([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]]), 20_000)


@pytest.fixture(scope="module")
def sums():
    (x,) = dcjax.nested_design([-1] * 3, [1] * 3, [24])
    return dcjax.fit([pd.DataFrame(x, columns=NAMES)], [np.c_[x.sum(1), 3 * x[:, 0] * x[:, 1] + x[:, 2]]])


def test_a_group_holds_the_interaction_of_its_inputs(sums):
    found = dcjax.sobol_indices(sums, [-1] * 3, [1] * 3, groups={"load": ["b", 0]})
    for indices in (found.first, found.total):
        np.testing.assert_allclose(indices, [[2 / 3, 3 / 4], [1 / 3, 1 / 4]], atol=0.02)
    assert dcjax.to_xarray(sums, found).input.values.tolist() == ["load", "c"]


def test_dependent_inputs_count_together(sums):
    found = dcjax.sobol_indices(
        sums, x=pd.DataFrame(DEPENDENT, columns=NAMES)[["c", "a", "b"]].clip(-2, 2), groups=[["a", "b"]]
    )
    assert found.names == ("a + b", "c")
    assert (abs(found.total[:, 0] - np.array([3.6, 1]) / 4.6) < 3 * found.total_std[:, 0]).all()
    assert (found.total_std[:, 0] < 0.03).all()


@pytest.mark.parametrize("bend", [lambda a: a, lambda a: a**2])
def test_dependence_between_groups_gets_a_warning(sums, bend):
    with pytest.warns(UserWarning, match="'a' and 'b' depend on each other"):
        dcjax.sobol_indices(sums, x=np.c_[DEPENDENT[:, 0], bend(DEPENDENT[:, 1]), DEPENDENT[:, 2]], groups=[["a", "c"]])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"groups": [["a", "d"]]}, "unknown input 'd'"),
        ({"groups": [[0, 3]]}, "unknown input 3"),
        ({"groups": [["a", "b"], [1]]}, "'b' more than once"),
        ({"groups": {"none": []}}, "an empty group"),
        ({"groups": "a"}, "pass lists of inputs"),
        ({"x": DEPENDENT[:20]}, "at least 128"),
        ({"low": [0] * 3, "high": [1] * 3}, "not both"),
    ],
)
def test_bad_groups_are_explained(sums, arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        dcjax.sobol_indices(sums, **{"x": DEPENDENT} | arguments)
