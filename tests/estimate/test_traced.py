"""The same estimate under `jit`, `grad` and `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dcjax
from dcjax import Config
from dcjax._estimate.estimate import estimate
from dcjax._fields.transform import IDENTITY
from dcjax._inputs.box import enclosing_box
from dcjax._labels.checks import check_data
from dcjax._meshes.schema import schema_for
from dcjax._plan.planning import plan_and_start
from dcjax._runtime.threads import serial_blas
from dcjax.simulators import HEAT_BOUNDS, heat
from tests import toys

pytestmark = pytest.mark.slow
X = toys.QUERY[:4]


@jax.jit
def traced_refit(model, xs, ys):
    return dcjax.refit(model, xs, ys)


def refit_with_known_inputs(model, xs, ys, **options):
    return jax.jit(lambda ys: dcjax.refit(model, xs, ys, **options))(ys)


def assert_same(found, expected, share=1e-3):
    """Predictions agree to a small share of their error bars."""
    found, expected = (dcjax.predict(one, toys.QUERY) for one in (found, expected))
    assert np.nanmax(abs(found.mean - expected.mean)) < share * np.nanmean(expected.std)
    np.testing.assert_allclose(found.std, expected.std, rtol=10 * share, atol=share * np.nanmean(expected.std))


def test_estimate_alone_gives_the_model_that_fit_does():
    """From the plan, with nothing that planning had estimated."""
    checked = check_data(*toys.runs(24, 12, 6))
    with serial_blas():
        plan, runs, _, local = plan_and_start(
            checked, enclosing_box(checked.xs), schema_for(checked, None, None), Config(), IDENTITY, None, 0, True
        )
        alone = estimate(plan, runs, [None] * 3, local, train=True)[0]
    fitted = dcjax.fit(checked.xs, checked.ys)
    assert alone.plan == fitted.plan
    assert_same(alone, fitted)


def test_a_refit_with_everything_traced_is_the_plain_one(model, data):
    xs, ys = data
    moved = [2 * y[::-1] + 1 for y in ys]
    found = traced_refit(model, [x[::-1] for x in xs], moved)
    assert_same(found, dcjax.refit(model, [x[::-1] for x in xs], moved))
    assert jax.tree.structure(found) == jax.tree.structure(model)


def test_data_that_a_traced_refit_cannot_use_is_marked(model, data):
    (x0, x1), (y0, y1) = data
    gap, infinite = (np.where(np.arange(8)[:, None, None] * np.eye(5, 6) == 3, value, y1) for value in (np.nan, np.inf))
    for xs, ys in (
        ([x0, x1], [y0, gap]),
        ([x0, x1], [y0, infinite]),
        ([x0, x1[[0, *range(7)]]], [y0, y1]),
        ([x0 * np.nan, x1], [y0, y1]),
    ):
        found = traced_refit(model, xs, ys)
        assert found.loss == np.inf
        assert np.isposinf(dcjax.predict(found, X).var).all()
    with pytest.raises(ValueError, match="level 1, run 3"):
        jax.jit(lambda y0: dcjax.refit(model, [x0, x1], [y0, gap]))(y0)


def awkward(name):
    xs, ys = toys.runs(24, 8)
    if name == "other meshes, a mask and a wall":
        fine = np.where(np.eye(5, 6), np.nan, ys[1])
        fine[:, -1] = 7
        return xs, [toys.field(xs[0], 0.5, (4, 4)), fine], {"quantities": 0}
    if name == "runs apart, with repeats":
        x = toys.runs(8, seed=3)[0][0][[0, *range(8)]]
        return [xs[0], x], [ys[0], toys.field(x)], {}
    return xs, ys, {"config": Config(rank=2, sparse_above=16, inducing=16)}


@pytest.mark.parametrize("name", ["other meshes, a mask and a wall", "runs apart, with repeats", "inducing points"])
def test_a_traced_refit_is_the_plain_one_on_awkward_data(name):
    xs, ys, options = awkward(name)
    model = dcjax.fit(xs, ys, **options)
    assert_same(refit_with_known_inputs(model, xs, ys), dcjax.refit(model, xs, ys))


def test_a_traced_refit_takes_in_new_runs_and_trains():
    def noisy(*counts):
        xs, ys = toys.runs(*counts)
        return xs, [ys[0], ys[1] + 0.1 * np.sin(5 * xs[1][:, :1, None] * np.arange(30).reshape(toys.SHAPE) ** 0.5)]

    model, (xs, ys) = dcjax.fit(*noisy(16, 6), Config(rank=7)), noisy(16, 8)
    found, expected = refit_with_known_inputs(model, xs, ys, train=True), dcjax.refit(model, xs, ys, train=True)
    assert [one.levels[1].posterior.rank for one in (model, found)] == [5, 7]
    assert found.converged
    gain = float(dcjax.refit(model, xs, ys).loss - expected.loss)
    assert gain > 0.3
    assert found.loss == pytest.approx(float(expected.loss), abs=gain / 2)
    toys.assert_alike(*(dcjax.predict(one, toys.QUERY) for one in (found, expected)))


def test_the_gradient_of_a_refit_is_the_slope_of_plain_refits():
    xs, ys = toys.runs(16, 6)
    rng = np.random.default_rng(0)
    ys = [toys.field(xs[0], 0.5, (4, 4)) + rng.normal(0, 0.01, (16, 4, 4)), ys[1] + rng.normal(0, 0.01, ys[1].shape)]
    model, weights = dcjax.fit(xs, ys, Config(rank=3)), rng.normal(size=(4, *toys.SHAPE))
    assert model.left_out == ()

    def answers(ys):
        mean, var = dcjax.predict(dcjax.refit(model, xs, ys), X)
        return jnp.stack([jnp.sum(weights * mean), jnp.sum(weights * var)])

    slopes = jax.jit(jax.jacrev(answers))(ys)
    for f in range(2):
        step = [1e-6 * (g == f) * rng.normal(size=y.shape) for g, y in enumerate(ys)]
        up, down = (answers([y + sign * one for y, one in zip(ys, step, strict=True)]) for sign in (1, -1))
        np.testing.assert_allclose(np.tensordot(slopes[f], step[f], 3), (up - down) / 2, rtol=1e-3)


def test_gradients_through_a_fit(data):
    (x0, x1), (y0, y1) = data
    walls = np.pad(np.ones((3, 4)), 1)
    line = [x[:, :1, None] * walls for x in (x0, x1)]
    cases = [[y0 * walls, y1 * walls], [y0, y0[:8]], [0 * y0, 0 * y1]]
    cases += [[gain * line[0], 2 * gain * line[1]] for gain in (1, 0.7, 1.1, 1.3)]  # Each is rounded in its own way.

    @jax.jit
    @jax.grad
    def slopes(ys):
        mean, var = dcjax.predict(dcjax.fit_traceable([x0, x1], ys, dcjax.Config.paper(3)), toys.QUERY)
        return mean.mean() + var.mean()

    for ys in cases:
        found = slopes(ys)
        assert all(np.isfinite(slope).all() for slope in found)
        # Adding one to every run adds one to the mean, and nothing to the variance.
        assert sum(float(slope.sum()) for slope in found) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    "config", [Config.paper([5, 7], shared=True), Config(rank=2, without=["selection"])], ids=["paper", "default"]
)
def test_both_ways_to_fit_reach_one_model(data, config):
    """The paper's second level is asked for more components than it has."""
    plain, traced = dcjax.fit(*data, config), dcjax.fit_traceable(*data, config)
    assert traced.loss == pytest.approx(float(plain.loss), abs=2)
    toys.assert_alike(*(dcjax.predict(one, toys.QUERY) for one in (traced, plain)))


def test_refits_can_be_batched(paper, data):
    xs, (y0, y1) = data
    means = jax.vmap(lambda y1: dcjax.predict_mean(dcjax.refit(paper, xs, [y0, y1]), X))(np.stack([y1, y1 + 1]))
    np.testing.assert_allclose(means[0], dcjax.predict_mean(paper, X), atol=1e-6)
    np.testing.assert_allclose(means[1] - means[0], 1, atol=1e-6)


def test_known_data_is_fitted_at_once_inside_a_users_jit(paper, data):
    mean = jax.jit(lambda x: dcjax.predict_mean(dcjax.fit(*data, paper.config), x))(X)
    np.testing.assert_allclose(mean, dcjax.predict_mean(paper, X), atol=1e-9)


def test_a_traced_refit_is_accurate_in_float32_under_strict_promotion():
    xs, x = dcjax.nested_design(*HEAT_BOUNDS, [48, 12]), dcjax.nested_design(*HEAT_BOUNDS, [32], seed=1)[0]
    ys, truth = (
        [np.asarray(heat(xs[0], 16, 20), np.float32), np.asarray(heat(xs[1], 32, 20), np.float32)],
        heat(x, 32, 20),
    )
    with jax.enable_x64(False):
        model = dcjax.fit(xs, ys)
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            found = refit_with_known_inputs(model, xs, ys)
        predictions = [dcjax.predict(one, x) for one in (found, model)]
    (error, covered), (plain_error, _) = (toys.judged(one, truth) for one in predictions)
    assert error < 1.2 * plain_error
    assert covered > 0.85
    assert toys.width(predictions[0], truth) < 3


@pytest.mark.parametrize("what", ["refit", "gradient", "training", "respca", "prediction"])
def test_compiled_paths_lower_for_accelerators(data, what):
    with jax.enable_x64(False):
        xs, ys = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), data)
        ys[0] = ys[0][:, ::2] if what in ("refit", "gradient") else ys[0]
        model = dcjax.fit(xs, ys)
        function, arguments = {
            "refit": (lambda ys: dcjax.predict(dcjax.refit(model, xs, ys, train=True), X).var, [ys]),
            "gradient": (jax.grad(lambda ys: dcjax.predict_mean(dcjax.refit(model, xs, ys), X).sum()), [ys]),
            "training": (lambda xs, ys: dcjax.fit_traceable(xs, ys, Config.paper(3)).loss, [xs, ys]),
            "respca": (lambda ys: dcjax.respca.respca(ys, [np.arange(8)], (3, 3))[1].basis, [ys]),
            "prediction": (lambda x: tuple(dcjax.predict(model, x)), [xs[1]]),
        }[what]
        exported = jax.export.export(jax.jit(function), platforms=["tpu", "cuda"])(*arguments)
    text = exported.mlir_module()
    assert exported.platforms == ("tpu", "cuda")
    assert "callback" not in text
    assert "xf64>" not in text
    # A TPU multiplies in bfloat16 unless it is told otherwise.
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
