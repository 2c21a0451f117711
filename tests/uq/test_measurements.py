"""The forms of a discrepancy, and implausibility, beside SciPy."""

import jax
import numpy as np
import pytest
from scipy import stats

import dcjax
from tests import toys

X, RNG = toys.QUERY[:3], np.random.default_rng(0)
IMAGE = np.where(np.eye(*toys.SHAPE), np.nan, toys.field(X)[0] + RNG.normal(0, 0.1, toys.SHAPE))
VARIANCES, BASIS = RNG.random(toys.SHAPE), RNG.normal(size=(3, *toys.SHAPE))


@pytest.mark.parametrize(
    ("form", "matrix"),
    [
        (0.3, 0.3 * np.eye(30)),
        (VARIANCES, np.diag(VARIANCES.ravel())),
        (BASIS, BASIS.reshape(3, 30).T @ BASIS.reshape(3, 30)),
    ],
)
def test_each_form_of_a_discrepancy_is_its_matrix(model, form, matrix):
    expected = dcjax.log_likelihood(model, X, IMAGE, 0.1, discrepancy=matrix)
    traced = jax.jit(lambda form: dcjax.log_likelihood(model, X, IMAGE, 0.1, discrepancy=form))
    np.testing.assert_allclose(traced(form), expected, rtol=1e-8)


def test_a_basis_forms_no_matrix_between_the_cells():
    (x,), cells = dcjax.nested_design([0], [1], [6]), np.linspace(0, 1, 5000)
    model = dcjax.fit([x], [x * cells])
    program = jax.make_jaxpr(lambda basis: dcjax.log_likelihood(model, 0.5, cells / 2, 0.1, discrepancy=basis))
    text = str(program(np.ones((2, 5000))))
    assert "[2,5000]" in text
    assert "5000,5000" not in text


@pytest.mark.parametrize(("form", "words"), [(-1.0, "negative"), (BASIS.T, "first axis"), (BASIS * np.inf, "infinite")])
def test_a_bad_discrepancy_is_explained(model, form, words):
    with pytest.raises(ValueError, match=f"discrepancy.*{words}"):
        dcjax.log_likelihood(model, X, IMAGE, 0.1, discrepancy=form)


def test_the_implausibility_of_one_reading_is_its_miss_in_deviations(rough):
    mean, var = (part[:, 2, 3] for part in dcjax.predict(rough, X))
    for reading in (0.4, 30.0):
        found = dcjax.implausibility(rough, X, [reading], 0.1, [[2, 3]], discrepancy=0.02)
        np.testing.assert_allclose(found, abs(reading - mean) / np.sqrt(var + 0.03), rtol=1e-3)


def test_the_usual_cut_keeps_the_truth_of_a_whole_image_and_little_else(model):
    found = []
    for _ in range(200):
        found.append(dcjax.implausibility(model, X, toys.field(X)[0] + RNG.normal(0, 0.1, toys.SHAPE), 0.1))
    at_truth, *elsewhere = np.transpose(found)
    assert stats.kstest(at_truth, stats.halfnorm.cdf).pvalue > 0.01
    assert np.min(elsewhere) > 3
