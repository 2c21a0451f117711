"""Every use of a model with a map, a root and bounds, beside brute-force sampling of whole fields."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from SALib.analyze import sobol as analysis
from SALib.sample import sobol as sampling
from scipy import stats

import dcjax
from dcjax._decode.pointwise import Root
from tests import toys

pytestmark = pytest.mark.slow
X, KEY, S = toys.QUERY[:3], jax.random.key(0), np.linspace(0, 1, 120)
XS, YS = toys.front_runs(12, 5)
# A place that wanders from run to run, so that the front's position is uncertain by more than its width.
YS = [
    toys.front(x, s, lag + 0.02 * np.sin(40 * x[:, :1] + 17 * x[:, 1:]), width)
    for x, s, lag, width in zip(XS, (np.linspace(0, 1, 48), S), (0.02, 0), (0.03, 0.015), strict=True)
]


@pytest.fixture(scope="module")
def aligned():
    model = dcjax.fit(XS, YS, bounds=(0, None))
    assert "Moving features are aligned" in dcjax.summary(model)
    return model


@pytest.fixture(scope="module")
def mixed(aligned):
    """Both branches count, and the plain one is read as a square root."""
    roots = dcjax.fit(XS, [np.sqrt(y) for y in YS], dcjax.Config(without=["alignment", "root"]))
    mixture = replace(aligned.decoder.inner, plain=Root(roots.decoder, 2, 0.0), weight=jnp.array(0.9), alone=False)
    return replace(aligned, parts=aligned.parts | roots.parts, decoder=replace(aligned.decoder, inner=mixture))


@pytest.fixture(scope="module")
def draws(mixed):
    return np.asarray(dcjax.sample(mixed, X, KEY, 8000))


def assert_moments(prediction, draws, tolerance=0.1):
    mean, std = np.asarray(prediction.mean), np.asarray(prediction.std)
    assert np.linalg.norm(mean - draws.mean(0)) < tolerance * np.linalg.norm(std)
    assert np.linalg.norm(std - draws.std(0)) < tolerance * np.linalg.norm(std)


def test_a_prediction_has_the_moments_of_the_draws(mixed, draws):
    assert draws.min() >= 0
    for options in ({}, {"key": KEY, "method": "moments"}):
        assert_moments(dcjax.predict(mixed, X, **options), draws)
    np.testing.assert_allclose(dcjax.predict_mean(mixed, X), dcjax.predict(mixed, X, method="mean").mean, atol=1e-12)
    functions = jax.jit(lambda keys: jax.lax.map(lambda key: dcjax.sample_function(mixed, key)(X), keys))
    assert_moments(dcjax.predict(mixed, X), np.asarray(functions(jax.random.split(KEY, 1500))), 0.15)


def test_the_bars_hold_the_uncertain_position(aligned):
    x = np.random.default_rng(0).uniform(toys.LOW, toys.HIGH, (64, 2))
    truth = toys.front(x, S, 0.02 * np.sin(40 * x[:, :1] + 17 * x[:, 1:]))
    (low, high), at_front = dcjax.interval(aligned, x), abs(np.gradient(truth, axis=1)) > 0.05
    assert np.mean(((low <= truth) & (truth <= high))[at_front]) > 0.85
    assert toys.width(toys.as_normal(low, high), truth) < 3
    assert np.mean((high - low)[:, :10]) < 0.25 * np.mean((high - low)[at_front])


def test_an_interval_has_the_quantiles_of_the_draws(mixed, draws):
    found, expected = np.array(dcjax.interval(mixed, X, 0.8)), np.quantile(draws, [0.1, 0.9], axis=0)
    assert np.linalg.norm(found - expected) < 0.1 * np.linalg.norm(expected[1] - expected[0])


def test_jit_vmap_and_grad(mixed):
    def summed(x):
        mean, var = dcjax.predict(mixed, x)
        draw, high = dcjax.sample_function(mixed, KEY)(x), dcjax.interval(mixed, x)[1]
        return jnp.stack([mean.sum(), var.sum(), draw.sum(), high.sum()])

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        values = jax.jit(jax.vmap(summed))(X[0] + np.outer([0, 1e-6, -1e-6, 1e-3, -1e-3], [1, 0]))
        slopes = jax.jit(jax.jacrev(summed))(X[0])
    np.testing.assert_allclose(values[0, 0], dcjax.predict(mixed, X).mean[0].sum())
    # Interpolation puts kinks within the longer step, and the interval's root finder is too coarse for the shorter.
    np.testing.assert_allclose(slopes[:3, 0], (values[1] - values[2])[:3] / 2e-6, rtol=1e-3)
    np.testing.assert_allclose(slopes[3, 0], (values[3] - values[4])[3] / 2e-3, rtol=0.03)


@pytest.mark.parametrize("cells", [[60], np.arange(0, 120, 3)], ids=["its own stencils", "the whole grid"])
def test_a_probe_is_part_of_the_whole(aligned, cells):
    view, whole = dcjax.probe(aligned, cells), dcjax.predict(aligned, X)
    np.testing.assert_allclose(dcjax.predict(view, X), np.array(whole)[..., cells], rtol=1e-7, atol=1e-12)


def test_a_functional_has_the_moments_of_the_draws_sums(mixed, draws, tmp_path):
    weights = np.stack([np.ones(120), np.sin(9 * S), S > 0.6])
    view, sums = dcjax.functional(mixed, weights), draws @ weights.T
    prediction = dcjax.predict(view, X)
    np.testing.assert_allclose(prediction.mean, dcjax.predict(mixed, X).mean @ weights.T, atol=1e-9)
    np.testing.assert_allclose(prediction.std, sums.std(0), rtol=0.15)
    np.testing.assert_allclose(dcjax.sample(view, X, KEY, 50), sums[:50], atol=1e-9)
    np.testing.assert_allclose(dcjax.predict(dcjax.probe(view, [1]), X), np.array(prediction)[..., 1:2])
    np.testing.assert_allclose(dcjax.predict(dcjax.functional(view, [2, 0, 0]), X).var, 4 * prediction.var[:, 0])
    dcjax.save(view, tmp_path / "view.npz")
    np.testing.assert_array_equal(dcjax.predict(dcjax.load(tmp_path / "view.npz"), X), prediction)


def test_propagation_is_that_of_whole_fields(mixed):
    x = np.random.default_rng(0).uniform(toys.LOW, toys.HIGH, (3000, 2))
    found, each = dcjax.propagate(mixed, x, [0.25, 0.9]), dcjax.predict(mixed, x)
    np.testing.assert_allclose(found.mean, each.mean.mean(0), atol=0.005)
    np.testing.assert_allclose(found.input_var, each.mean.var(0), atol=0.005)
    assert found.emulator_var.sum() == pytest.approx(float(each.var.mean(0).sum()), rel=0.15)
    fields = np.concatenate(
        jax.lax.map(lambda row: dcjax.sample(mixed, *row, 16)[:, 0], (x[:, None], jax.random.split(KEY, 3000)))
    )
    np.testing.assert_allclose(found.var, fields.var(0), rtol=0.05, atol=0.003)
    assert np.mean(abs(found.quantiles - np.quantile(fields, [0.25, 0.9], axis=0))) < 0.01


def test_sobol_indices_are_salibs(aligned):
    problem = {"num_vars": 2, "names": ["a", "b"], "bounds": np.transpose([toys.LOW, toys.HIGH])}
    fields = np.asarray(dcjax.predict_mean(aligned, sampling.sample(problem, 1024, calc_second_order=False, seed=0)))
    found = dcjax.sobol_indices(aligned, toys.LOW, toys.HIGH)
    for cell in (5, 45, 60):
        expected = analysis.analyze(problem, fields[:, cell], calc_second_order=False, seed=0)
        np.testing.assert_allclose(found.first[:, cell], expected["S1"], atol=0.06)
        np.testing.assert_allclose(found.total[:, cell], expected["ST"], atol=0.06)
    np.testing.assert_allclose(found.overall_total, found.total @ fields.var(0) / fields.var(0).sum(), atol=0.02)


def test_the_likelihood_is_the_gaussian_of_the_draws(mixed, draws):
    centre = int(draws[:, 0].std(0).argmax())
    sensors = np.array([5, centre - 2, centre, centre + 2])
    seen = draws[:, 0, sensors]
    normal, readings = stats.multivariate_normal(seen.mean(0), np.cov(seen.T) + 0.05**2 * np.eye(4)), seen[:20]
    found = jax.vmap(lambda reading: dcjax.log_likelihood(mixed, X[0], reading, 0.05, sensors))(readings)
    assert np.median(abs(found - normal.logpdf(readings))) < 0.2
    whole = np.where(np.isin(np.arange(120), sensors), draws[0, 0], np.nan)
    assert dcjax.log_likelihood(mixed, X[0], whole, 0.05) == pytest.approx(float(found[0]), abs=1e-6)


def test_the_levels_parts_add_up(mixed):
    parts = dcjax.variance_by_level(mixed, X)
    np.testing.assert_allclose(parts.sum(0), dcjax.predict(mixed, X).var, atol=1e-12)
    at_cheap_runs = dcjax.variance_by_level(mixed, XS[0][-3:])
    assert at_cheap_runs[0].sum() < parts[0].sum()


@pytest.mark.parametrize(("counts", "level"), [((12, 12), 0), ((48, 5), 1)], ids=["exact link", "dense cheap design"])
def test_the_variance_belongs_to_the_level_where_the_front_starts_to_wander(counts, level):
    xs = dcjax.nested_design(toys.LOW, toys.HIGH, counts)
    ys = [
        toys.front(x, S, (f >= level) * 0.004 * np.sin(40 * x[:, :1] + 17 * x[:, 1:]), 0.015) for f, x in enumerate(xs)
    ]
    model = dcjax.fit(xs, ys)
    assert "Moving features are aligned" in dcjax.summary(model)
    assert model.left_out == ()
    parts = dcjax.variance_by_level(model, toys.QUERY)
    assert parts[level].sum() > 0.9 * parts.sum()


def test_a_known_cheap_field_leaves_the_upper_levels_part():
    """With a root and a bound. A map would keep its variance, which is partly the cheap level's."""

    def solve(x, bias=0.0):
        return (3 + toys.field(x) + bias * toys.field(x[:, ::-1] / 2)) ** 3

    xs = dcjax.nested_design(toys.LOW, toys.HIGH, [12, 8])
    model = dcjax.fit(xs, [solve(xs[0], 0.1), solve(xs[1])], dcjax.Config(without=["alignment"]), bounds=(0, None))
    parts = dcjax.variance_by_level(model, toys.QUERY)
    remaining = dcjax.predict(model, toys.QUERY, known=solve(toys.QUERY, 0.1)).var
    assert remaining.sum() < parts.sum() / 3
    assert remaining.sum() / parts[1].sum() == pytest.approx(1, abs=0.25)


def test_a_suggested_run_lowers_the_error_more_than_others_do():
    """The fine front lags by an amount that grows with the second input, and all fine runs have a small one."""

    def fine(x):
        return toys.front(x, S, 0.02 * x[:, 1:] ** 2 - 0.08)

    (cheap, _), (coarse, _) = toys.front_runs(24, 5)
    ranked = cheap[np.argsort(cheap[:, 1])]
    model = dcjax.fit([cheap, ranked[:5]], [coarse, fine(ranked[:5])])
    run = dcjax.suggest(model, cheap, [1, 1])
    assert "motion" in model.parts
    assert run.level == 1
    assert 0 < run.gain < 1

    def error_after(x):
        more = np.r_[ranked[:5], x[None]]
        after = dcjax.refit(model, [cheap, more], [coarse, fine(more)])
        return float(dcjax.metrics.rmse(dcjax.predict_mean(after, cheap), fine(cheap)))

    assert error_after(np.asarray(run.x)) < np.mean([error_after(x) for x in ranked[5:17:4]])


def test_a_known_cheap_field_says_where_the_front_is(aligned):
    x = toys.QUERY
    wander = 0.02 * np.sin(40 * x[:, :1] + 17 * x[:, 1:])
    truth, cheap = toys.front(x, S, wander), toys.front(x, np.linspace(0, 1, 48), 0.02 + wander, 0.03)
    (error, covered), (blind, _) = (toys.judged(dcjax.predict(aligned, x, known=one), truth) for one in (cheap, None))
    assert error < 0.8 * blind
    assert covered > 0.9
    assert toys.width(dcjax.predict(aligned, x, known=cheap), truth) < 4


def test_a_lower_level_is_predicted_on_its_own_mesh(aligned):
    assert abs(dcjax.predict_mean(aligned, XS[0], level=0) - YS[0]).mean() < 0.03


def test_refitting_and_leaving_out(aligned):
    for again in (dcjax.refit(aligned, XS, YS), jax.jit(lambda ys: dcjax.refit(aligned, XS, ys))(YS)):
        toys.assert_alike(dcjax.predict(again, X), dcjax.predict(aligned, X))
    broken = jax.jit(lambda y: dcjax.predict(dcjax.refit(aligned, XS, [YS[0], y.at[1, 3].set(jnp.nan)]), X))(YS[1])
    assert np.isinf(broken.var).all()
    validation = dcjax.leave_one_out(aligned, XS, YS, folds=2)
    assert validation.coverage > 0.85
    assert toys.width((validation.mean, validation.var), validation.truth) < 3


def test_a_gradient_through_a_refit(aligned):
    def answer(scale):
        return dcjax.predict_mean(dcjax.refit(aligned, XS, [y * scale for y in YS]), X).sum()

    value, slope = jax.jit(jax.value_and_grad(answer))(1.0)
    assert slope == pytest.approx(float(value), rel=0.02)


def test_saving_pickling_and_float32(mixed, tmp_path):
    dcjax.save(mixed, tmp_path / "model.npz")
    expected = dcjax.predict(mixed, X)
    for same in (dcjax.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(mixed))):
        np.testing.assert_array_equal(dcjax.predict(same, X), expected)
    with jax.enable_x64(False):
        rounded = dcjax.predict(dcjax.load(tmp_path / "model.npz"), X)
    assert np.mean((np.asarray(rounded.mean) - expected.mean) ** 2) < 0.1 * expected.var.mean()
    assert 0.5 < float(rounded.var.mean()) / expected.var.mean() < 2
