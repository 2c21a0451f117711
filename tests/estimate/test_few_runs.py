"""Links between levels, and error bars, when a handful of runs must decide them."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

import dcjax
from dcjax._estimate import link
from dcjax._runtime.arrays import eliminated
from tests import toys

LINE = np.linspace(0, 1, 200)[:, None]


def wave(x):
    return np.exp(x) * np.sin(9 * x)


def test_small_systems_agree_with_lapack():
    rng = np.random.default_rng(0)
    roots, right = rng.normal(size=(7, 5, 8)), rng.normal(size=(7, 5, 2))
    matrices = roots @ roots.mT
    solved, pivots = eliminated(np.moveaxis(matrices, 0, -1), np.moveaxis(right, 0, -1))
    np.testing.assert_allclose(np.moveaxis(solved, -1, 0), np.linalg.solve(matrices, right), atol=1e-10)
    np.testing.assert_allclose(pivots.prod(0), np.linalg.det(matrices), rtol=1e-10)


def test_the_average_over_links_is_bayes_rule_by_quadrature():
    lower, own = np.array([0.9, -0.3, 0.5]), np.array([1.1, 0.1, 0.4])
    fields, size = np.stack([lower, own]), 1.2
    found = link._average((fields @ fields.T)[None], np.zeros(1), np.zeros(1), np.array([size]), 1.0, 3).link
    rho, logs = np.linspace(-8, 8, 8001), np.linspace(np.log(np.finfo(float).eps) / 4, 2.5, link.AMPLITUDES)
    prior = 0.5 * stats.norm.pdf(rho, 1, link.CLOSE) + 0.3 * stats.norm.pdf(rho, 1, link.LOOSE)
    prior = (prior + 0.2 * stats.norm.pdf(rho, 0, size)) * (rho[1] - rho[0]) + 0.3 * (abs(rho) < 1e-9)
    likelihood = stats.norm.pdf(own - rho[:, None, None] * lower, 0, np.exp(logs)[:, None]).prod(2)
    posterior = prior * (likelihood @ stats.norm.pdf(logs, *link.LOG_AMPLITUDE))
    mean = np.average(rho, weights=posterior)
    assert found.rho[0] == pytest.approx(mean, rel=1e-6)
    assert found.covariance[0, 0] == pytest.approx(np.average((rho - mean) ** 2, weights=posterior), rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_scale_and_a_linear_discrepancy_are_found_from_four_runs(seed):
    cheap, fine = dcjax.nested_design([0], [1], [24, 4], seed)
    model = dcjax.fit([cheap, fine], [0.4 * wave(cheap) - 3 * cheap + 2, wave(fine)])
    assert model.levels[1].rho[0] == pytest.approx(2.5, rel=0.01)
    assert abs(dcjax.predict_mean(model, LINE) - wave(LINE)).max() < 0.05


@pytest.mark.parametrize(
    ("rows", "widest"), [([3, 20], 4), ([10, 11], 3), ([5, 12], 3), ([1, 2, 17], 3), ([6, 14, 22], 3)]
)
def test_two_or_three_runs_give_wide_error_bars(rows, widest):
    x = np.linspace(0, 1, 24)[:, None]
    model = dcjax.fit([x, x[rows]], [0.7 * wave(x) + np.cos(4 * x), wave(x[rows])])
    mean, var = dcjax.predict(model, LINE)
    assert var.mean() > 0.3**2 * np.mean((mean - wave(LINE)) ** 2)
    assert toys.width((mean, var), wave(LINE)) < widest
    assert f"only {len(rows)} runs" in dcjax.summary(model)


def test_thin_evidence_keeps_the_cheap_level_with_a_scale_near_one():
    for seed in range(4):
        model = dcjax.fit(*toys.runs(24, 2, seed=seed))
        assert model.left_out == ()
        assert 0.8 < model.levels[1].rho[0] < 1.3
        assert model.levels[1].rho_covariance[0, 0] > 0.02**2


@pytest.mark.slow
def test_the_cheap_runs_say_which_of_many_inputs_matter():
    def simulate(x, level):
        a, b = x[:, 3:4], x[:, 11:12]
        return np.sin(2 * a + b * LINE[::20, 0]) + level * 0.3 * np.sin(4 * a * LINE[::20, 0] - 3 * b)

    xs, x = dcjax.nested_design([0] * 16, [1] * 16, [64, 14]), np.random.default_rng(0).random((64, 16))
    ys = [simulate(one, level) for level, one in enumerate(xs)]
    guided, blind = (
        dcjax.metrics.rmse(dcjax.predict_mean(dcjax.fit(xs, ys, dcjax.Config(without=without)), x), simulate(x, 1))
        for without in ([], ["directions"])
    )
    assert guided < 0.8 * blind


@pytest.mark.slow
@pytest.mark.parametrize(("side", "most"), [(4, 0.1), (6, 0.002)])
def test_a_grid_of_runs_does_not_flatter_the_error_bars_and_its_validation_warns(model, side, most):
    x = np.array(list(product(*np.linspace(toys.LOW, toys.HIGH, side).T)))
    gridded = dcjax.fit([x], [toys.field(x)])
    prediction = dcjax.predict(gridded, toys.QUERY)
    assert toys.judged(prediction)[0] < most
    assert prediction.var.mean() ** 0.5 > 0.8 * toys.error(gridded)
    assert toys.width(prediction) < 3
    assert "on a grid" in dcjax.summary(gridded)
    assert "on a grid" not in dcjax.summary(model)
    with pytest.warns(UserWarning, match="on a grid"):
        dcjax.leave_one_out(gridded, [x], [toys.field(x)], folds=2)


def test_the_first_nine_ingredients_still_name_the_paper_model():
    nine = "scale whole_field trend bend priors averaging selection calibration stand_ins"
    assert dcjax.Config(rank=16, without=nine.split()) == dcjax.Config.paper()
