"""Predictions that Python drives, in fixed batches and blocks of cells, against one traced program."""

import jax
import numpy as np
import pytest

import dcjax
from dcjax._decode import basis
from dcjax._predict import driver
from tests import toys

X = np.random.default_rng(0).uniform(toys.LOW, toys.HIGH, (128, 2))


def assert_same(found, expected):
    np.testing.assert_allclose(found.mean, expected.mean, atol=1e-7)
    np.testing.assert_allclose(found.var, expected.var, rtol=1e-4)


@pytest.fixture
def compilations():
    """Of every thread, which `jax.log_compiles` does not see."""
    events = []

    def listener(event, *_, **__):
        events.extend([event] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield events
    jax.monitoring.unregister_event_duration_listener(listener)


@pytest.mark.parametrize("bounds", [None, (-9, None)], ids=["linear", "bounded"])
def test_any_batch_size_takes_one_of_two_programs(bounds, compilations):
    model = dcjax.fit(*toys.runs(24, 8), dcjax.Config(rank=[5, 1]), bounds=bounds)
    expected = jax.device_get(jax.jit(dcjax.predict)(model, X))
    compilations.clear()
    for size in (1, 2, 31, 32, 33, 100, 128):
        assert_same(dcjax.predict(model, X[:size]), jax.tree.map(lambda part, size=size: part[:size], expected))
    assert len(compilations) == 2


@pytest.fixture(scope="module")
def masked_and_noisy():
    (x0, x1), rng = toys.runs(24, 8)[0], np.random.default_rng(0)
    x1 = np.vstack([x1, x1[:4]])
    ys = [toys.field(x0, 0.5, (9, 8)), toys.field(x1, 0, (11, 13)) + rng.normal(0, 0.01, (12, 11, 13))]
    ys[1][:, 3, 4:9] = np.nan
    return dcjax.fit([x0, x1], ys)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"level": 0}, {"noise": True}], ids=["top", "cheap level", "new run"])
def test_blocks_of_cells_join_up(masked_and_noisy, options, monkeypatch):
    expected = jax.jit(lambda model: dcjax.predict(model, X[:40], **options))(masked_and_noisy)
    # Limits at which a small field takes several blocks and batches, none of them full.
    monkeypatch.setattr(basis, "CELLS_AT_ONCE", 7)
    monkeypatch.setattr(driver, "BATCHES", ((1, 2), (np.inf, 17)))
    for size in (1, 3, 40):
        found = dcjax.predict(masked_and_noisy, X[:size], **options)
        assert_same(found, jax.tree.map(lambda part, size=size: np.asarray(part)[:size], expected))
    assert np.isnan(found.var).sum() == (0 if "level" in options else 5 * 40)


def test_large_fields_take_two_programs_for_any_batch_size(compilations):
    xs = toys.runs(24, 8)[0]
    model = dcjax.fit(xs, [toys.field(xs[0], 0.5, (91, 97)), toys.field(xs[1], 0, (91, 97))], dcjax.Config(rank=[3, 2]))
    expected = jax.device_get(jax.jit(dcjax.predict)(model, X[:100]))
    compilations.clear()
    for size in (1, 2, 32, 33, 100):
        assert_same(dcjax.predict(model, X[:size]), jax.tree.map(lambda part, size=size: part[:size], expected))
    assert len(compilations) == 2
    assert_same(dcjax.predict(jax.device_get(model), X[:100]), expected)


def test_a_known_input_inside_jit_is_part_of_the_program(model):
    """Not a constant, which for a large field would swell the user's program."""
    assert "exp" in str(jax.make_jaxpr(lambda: dcjax.predict(model, X[:2]))())


@pytest.fixture(scope="module")
def large():
    return dcjax.fit(*toys.runs(128, 8), dcjax.Config(rank=4))


def test_candidates_of_no_weight_are_dropped_and_a_refit_keeps_the_others(large):
    posterior = large.levels[0].posterior
    assert 0 < len(posterior.candidates) < 4
    assert (posterior.weights > 0).all()
    np.testing.assert_allclose(np.sum(posterior.weights, axis=0), 1)
    assert_same(dcjax.predict(large, X), jax.jit(dcjax.predict)(large, X))
    assert toys.judged(dcjax.predict(large, toys.QUERY))[1] > 0.9
    assert toys.width(dcjax.predict(large, toys.QUERY)) < 8
    toys.assert_alike(dcjax.predict(dcjax.refit(large, *toys.runs(128, 8)), X), dcjax.predict(large, X))


def test_a_draw_is_the_same_whether_or_not_the_model_is_traced(large):
    def draw(model):
        return dcjax.sample(model, X[:2], jax.random.key(0), 1)

    np.testing.assert_allclose(draw(large), jax.jit(draw)(large), atol=1e-5)
