"""Means, variances and draws, and their behaviour under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dcjax
from dcjax._model.posterior import moments
from tests import toys

KEY, X = jax.random.key(0), toys.QUERY[:3]
LINEAR = dcjax.Config(without=["alignment", "root"])


def brute_force_fields(model, x, count):
    """Whole fields, from latents drawn at every level in turn."""
    rng = np.random.default_rng(0)
    u, latents = np.tile((x - model.box.centre) / model.box.radius, (count, 1)), np.zeros((count, 0))
    for level in model.levels:
        mean, variance = moments(level.posterior, np.c_[u, latents @ level.feature_map])
        latents = np.c_[latents, rng.normal(mean, np.sqrt(variance))]
    basis = model.decoder.frame
    fields = np.tensordot(latents * model.decoder.gain, basis.vectors, 1) + model.decoder.like
    dropped = np.sum(basis.error_modes**2, axis=(0, 1)) + np.sum(basis.error_std**2, axis=0)
    return np.asarray(fields) + rng.normal(0, np.sqrt(dropped), fields.shape)


def assert_moments(prediction, fields, tolerance):
    assert np.max(abs(prediction.mean - fields.mean(0)) / prediction.std) < tolerance
    np.testing.assert_allclose(prediction.std, fields.std(0), rtol=tolerance)


def test_monte_carlo_matches_brute_force_fields(rough):
    fields = brute_force_fields(rough, X[0], 40_000)
    assert_moments(dcjax.predict(rough, X[0], KEY, draws=4000), fields, 0.03)
    assert_moments(dcjax.predict(rough, X[0]), fields, 0.1)
    assert np.max(abs(dcjax.predict(rough, X[0], method="mean").std / fields.std(0) - 1)) > 0.03


def test_the_variance_holds_what_the_bases_drop(data, paper):
    (x, _), (y, _) = data
    prediction = dcjax.predict(paper, x, level=0)
    np.testing.assert_allclose(prediction.var.mean(0), ((prediction.mean - y) ** 2).mean(0), rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "tolerance"), [("paper", 0.01), ("rough", 0.05), ("model", 0.05)])
def test_moment_matching_agrees_with_monte_carlo(request, name, tolerance):
    model = request.getfixturevalue(name)
    matched, sampled = dcjax.predict(model, X, method="moments"), dcjax.predict(model, X, KEY, draws=4000)
    assert np.max(abs(matched.mean - sampled.mean) / sampled.std) < tolerance
    np.testing.assert_allclose(matched.std, sampled.std, rtol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rough", "model"])
def test_draws_have_the_predicted_moments(request, name):
    model = request.getfixturevalue(name)
    prediction = dcjax.predict(model, X, KEY, draws=4000)
    assert_moments(prediction, dcjax.sample(model, X, KEY, 2000), 0.12)
    functions = jax.lax.map(lambda key: dcjax.sample_function(model, key)(X), jax.random.split(KEY, 1500))
    assert_moments(prediction, functions, 0.15)


def test_draws_are_joint_over_the_inputs(rough):
    draws = dcjax.sample(rough, np.stack([X[0], X[0] + 1e-4, X[1]]), KEY, 2000)
    assert np.std(draws[:, 0] - draws[:, 1]) < 0.1 * np.std(draws[:, 0] - draws[:, 0].mean(0))


@pytest.mark.slow
def test_a_function_draw_is_consistent_and_differentiable(model):
    draw = dcjax.sample_function(model, KEY)
    np.testing.assert_allclose(draw(X)[1], draw(X[1]), atol=1e-6)
    step = np.array([1e-4, 0])
    slope = jax.grad(lambda x: draw(x).sum())(X[0])[0]
    assert slope == pytest.approx(float((draw(X[0] + step) - draw(X[0] - step)).sum()) / 2e-4, rel=1e-3)
    assert not np.allclose(draw(X), dcjax.sample_function(model, jax.random.key(1))(X))


def test_each_level_can_be_predicted(model):
    assert toys.error(model, toys.field(toys.QUERY, 0.5), level=0) < 0.1 * toys.error(model, level=0)


@pytest.mark.slow
def test_the_variance_splits_by_level(rough, data, model):
    parts = dcjax.variance_by_level(rough, X)
    assert (parts > 0).all()
    np.testing.assert_allclose(parts.sum(0), dcjax.predict(rough, X).var, rtol=1e-6)
    at_cheap_run, between = (dcjax.variance_by_level(model, x)[0].mean() for x in (data[0][0][20:23], X))
    assert at_cheap_run < between / 3
    remaining = dcjax.predict(rough, X, known=toys.field(X, 2 / 3)).var
    assert remaining.sum() / parts[1:].sum() == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_an_exact_link_passes_on_the_cheap_levels_variance_and_adds_none():
    xs = toys.runs(12, 12)[0]
    model = dcjax.fit(xs, [toys.field(xs[0]) / 2, toys.field(xs[1])], LINEAR)
    parts = dcjax.variance_by_level(model, toys.QUERY)
    assert parts[0].sum() > 0.95 * parts.sum()
    np.testing.assert_allclose(parts[0], 2**2 * dcjax.predict(model, toys.QUERY, level=0).var, rtol=0.2)


@pytest.mark.slow
def test_a_dense_cheap_design_leaves_the_variance_to_the_top_level():
    xs = toys.runs(64, 5)[0]
    model = dcjax.fit(xs, [toys.field(xs[0]) + 0.3 * toys.field(xs[0][:, ::-1] / 2), toys.field(xs[1])], LINEAR)
    parts = dcjax.variance_by_level(model, toys.QUERY)
    assert model.left_out == ()
    assert parts[1].sum() > 0.95 * parts.sum()


def test_a_point_does_not_depend_on_its_batch(model):
    together, alone = dcjax.predict(model, toys.QUERY), jax.vmap(dcjax.predict, (None, 0))(model, X)
    np.testing.assert_allclose(together.mean[:3], alone.mean, atol=1e-7)
    np.testing.assert_allclose(together.std[:3], alone.std, rtol=1e-3)


@pytest.mark.parametrize("name", ["paper", "model"])
def test_gradients_are_right_and_are_finite_at_a_run(request, name, data):
    model = request.getfixturevalue(name)

    @jax.jit
    @jax.value_and_grad
    def total(x, model):
        prediction = dcjax.predict(model, x)
        return jnp.sum(dcjax.predict_mean(model, x) + prediction.mean + prediction.var)

    expected = [(total(X[0] + step, model)[0] - total(X[0] - step, model)[0]) / 2e-4 for step in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(total(X[0], model)[1], expected, rtol=1e-3)
    assert np.isfinite(total(data[0][1][0], model)[1]).all()


@pytest.mark.slow
def test_a_model_can_be_differentiated_and_stacked(paper):
    gradient = jax.grad(lambda model: dcjax.predict_mean(model, X).sum())(paper)
    np.testing.assert_array_equal(gradient.decoder.like, len(X))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    stacked = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), paper)
    np.testing.assert_allclose(
        jax.vmap(dcjax.predict_mean, (0, None))(stacked, X)[1], dcjax.predict_mean(paper, X), atol=1e-6
    )


@pytest.mark.parametrize("config", [dcjax.Config.paper(rank=3), dcjax.Config(rank=3)])
def test_a_second_call_compiles_nothing(config, caplog):
    def use(seed):
        model = dcjax.fit(*toys.runs(24, 8, seed=seed), config)
        return dcjax.predict(model, toys.QUERY + 0.01 * seed), dcjax.predict_mean(model, toys.QUERY)

    use(0)
    with jax.log_compiles():
        use(1)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
    assert "Compiling" in caplog.text


def test_no_array_is_as_large_as_outputs_times_draws():
    xs = dcjax.nested_design(toys.LOW, toys.HIGH, [24, 8])
    model = dcjax.fit(
        xs, [toys.field(x, bias, (200, 100)) for x, bias in zip(xs, (0.5, 0), strict=True)], dcjax.Config.paper(3)
    )
    compiled = jax.jit(lambda model, x: dcjax.predict(model, x, draws=1000)).lower(model, X[:1]).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * 20_000 * 1000 / 10


@pytest.mark.slow
def test_large_fields_take_other_routes_to_the_same_answer():
    xs = dcjax.nested_design(toys.LOW, toys.HIGH, [24, 8])
    ys = [toys.field(x, bias, (400, 400)) for x, bias in zip(xs, (0.5, 0), strict=True)]
    model, x = dcjax.fit(xs, ys, dcjax.Config.paper(8)), np.tile(toys.QUERY, (2, 1))
    expected = dcjax.predict(dcjax.probe(model, [0, 77_777]), x, method="mean")
    for found in (dcjax.predict_mean(model, x), jax.jit(dcjax.predict_mean)(model, x)):
        np.testing.assert_allclose(found.reshape(len(x), -1)[:, [0, 77_777]], expected.mean, atol=1e-7)
    for count in (1, 16):
        found, expected = (dcjax.predict(one, x[:count]).var for one in (model, dcjax.probe(model, [0, 77_777])))
        np.testing.assert_allclose(found.reshape(count, -1)[:, [0, 77_777]], expected, rtol=1e-4)


def test_a_known_cheap_field_sharpens_the_prediction():
    model, cheap = dcjax.fit(*toys.runs(12, 12)), toys.field(toys.QUERY, 0.5)
    assert toys.error(model, known=cheap) < toys.error(model) / 4
    sharp = dcjax.predict(model, toys.QUERY, known={0: cheap})
    assert sharp.var.mean() < dcjax.predict(model, toys.QUERY).var.mean() / 4
    assert dcjax.metrics.coverage(*sharp, toys.field(toys.QUERY)) > 0.85
    assert toys.width(sharp) < 7  # The link is exact, so this is 7e-8 of the spread.


def test_probes_agree_with_the_whole_field(model):
    whole = dcjax.predict(model, X)
    mask = np.zeros(toys.SHAPE, bool)
    mask[[0, 4], [1, 2]] = True
    for cells in ([1, 26], [[0, 1], [4, 2]], ([0, -1], [1, 2]), mask):
        probed = dcjax.predict(dcjax.probe(model, cells), X)
        np.testing.assert_allclose(probed.mean, whole.mean[:, mask], atol=1e-10)
        np.testing.assert_allclose(probed.var, whole.var[:, mask], rtol=1e-6)


def test_a_functional_has_the_variance_of_sampled_fields(rough):
    weights = np.random.default_rng(0).uniform(size=toys.SHAPE)
    sums = np.tensordot(dcjax.sample(rough, X, KEY, 2000), weights, 2)
    assert_moments(dcjax.predict(dcjax.functional(rough, weights), X, KEY, draws=4000), sums, 0.1)


def test_a_request_beyond_the_memory_is_refused(model):
    with pytest.raises(ValueError, match=r"GiB.*dcjax\.probe"):
        dcjax.sample(model, X, KEY, 10**13)
