"""The local link: a cheap field that lags behind the fine one, in more modes than the fine runs show."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dcjax
from dcjax._fields import blocks
from dcjax._meshes.meshes import FieldMesh, plain_mesh
from dcjax._meshes.stencils import Stencils
from tests import toys

INPUTS, PLACES = 8, np.linspace(0, 1, 60)
X = np.random.default_rng(0).uniform(-1, 1, (16, INPUTS))


def waves(x, lag=0.0):
    return x @ np.sin(np.arange(2, 2 + INPUTS)[:, None] * np.pi * (PLACES - lag * np.sin(np.pi * PLACES)))


@pytest.fixture(scope="module")
def lagging():
    xs = dcjax.nested_design([-1] * INPUTS, [1] * INPUTS, [24, 6])
    return xs, [waves(xs[0], 0.015), waves(xs[1])]


@pytest.fixture(scope="module")
def linked(lagging):
    return dcjax.fit(*lagging)


def test_it_beats_the_best_field_in_the_span_of_the_fine_runs(lagging, linked):
    xs, ys = lagging
    rho = float(linked.levels[1].rho[0])
    seen, wanted = ys[1] - rho * waves(xs[1], 0.015), waves(X) - rho * waves(X, 0.015)
    confined = np.sqrt(np.mean((wanted - wanted @ np.linalg.pinv(seen) @ seen) ** 2))
    mean, var = dcjax.predict(linked, X)
    assert dcjax.metrics.rmse(mean, waves(X)) < confined / 2
    assert dcjax.metrics.coverage(mean, var, waves(X)) > 0.88
    assert toys.width((mean, var), waves(X)) < 28  # Cautious: they are about 14 times the error.
    assert "and locally" in dcjax.summary(linked)
    plain = dcjax.fit(xs, ys, dcjax.Config(without=["local"]))
    assert dcjax.metrics.rmse(dcjax.predict_mean(plain, X), waves(X)) > 0.99 * confined


def test_it_leaves_the_runs_and_the_cheap_level_as_they_are(lagging, linked):
    xs, ys = lagging
    np.testing.assert_allclose(dcjax.predict_mean(linked, xs[1]), ys[1], atol=2e-3)
    np.testing.assert_allclose(dcjax.predict_mean(linked, X, level=0), waves(X, 0.015), atol=2e-3)


def test_cells_in_any_order_find_their_neighbours_by_position(lagging, linked):
    (xs, ys), order = lagging, np.random.default_rng(1).permutation(len(PLACES))
    shuffled = dcjax.fit(xs, [y[:, order] for y in ys], coords=[PLACES[order]] * 2)
    np.testing.assert_allclose(dcjax.predict_mean(shuffled, X), dcjax.predict_mean(linked, X)[:, order], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kinds", [(np, np), (jnp, jnp), (np, jnp)], ids=["host", "device", "mixed"])
def test_blocks_of_cells_see_across_their_edges(lagging, monkeypatch, kinds):
    brief = dcjax.Config(max_iterations=1)  # A long joint run amplifies rounding.
    linked = dcjax.fit(*lagging, brief)
    assert linked.plan.local
    for name, value in {"MEMORY_BLOCK_BYTES": 1, "DEVICE_BLOCK_BYTES": 1, "LEAST_BLOCK_CELLS": 20}.items():
        monkeypatch.setattr(blocks, name, value)
    blocked = dcjax.fit(lagging[0], [xp.asarray(y) for xp, y in zip(kinds, lagging[1], strict=True)], brief)
    np.testing.assert_allclose(dcjax.predict_mean(blocked, X), dcjax.predict_mean(linked, X), atol=1e-4)


def test_a_pinned_cell_shows_its_cheap_field_to_neighbours_in_any_block(lagging, monkeypatch):
    xs, ys = lagging[0], [lagging[1][0], np.where(np.arange(len(PLACES)) == 30, 0.3, lagging[1][1])]
    whole = dcjax.fit(xs, ys)
    assert whole.plan.local
    for name, value in {"MEMORY_BLOCK_BYTES": 1, "LEAST_BLOCK_CELLS": 20}.items():
        monkeypatch.setattr(blocks, name, value)
    found = dcjax.predict_mean(dcjax.fit(xs, ys), X)
    np.testing.assert_allclose(found, dcjax.predict_mean(whole, X), atol=1e-4)
    np.testing.assert_allclose(found[:, 30], 0.3)


@pytest.mark.slow
def test_tiles_of_a_plane_see_across_their_edges_and_serve_every_level(lagging, monkeypatch):
    xs, across = [lagging[0][0], lagging[0][0][:12], lagging[0][1]], np.linspace(1, 2, 14)[:, None]
    ys = [
        waves(x, lag)[:, None] * across**power for x, lag, power in zip(xs, (0.02, 0.015, 0), (1.1, 1, 1), strict=True)
    ]
    model = dcjax.fit(xs, ys)
    assert model.plan.local
    for name, value in {"MEMORY_BLOCK_BYTES": 1, "LEAST_BLOCK_CELLS": 250}.items():
        monkeypatch.setattr(blocks, name, value)
    tiled = dcjax.fit(xs, ys)
    np.testing.assert_allclose(dcjax.predict_mean(tiled, X), dcjax.predict_mean(model, X), atol=1e-4)
    for level in (0, 1):
        alone = dcjax.fit(xs[: level + 1], ys[: level + 1], dcjax.Config(without=["local"]))
        toys.assert_alike(dcjax.predict(tiled, X, level=level), dcjax.predict(alone, X))


@pytest.mark.slow
def test_it_survives_a_file_and_a_traced_refit(lagging, linked, tmp_path):
    dcjax.save(linked, tmp_path / "linked.npz")
    (xs, ys), loaded = lagging, dcjax.load(tmp_path / "linked.npz")
    again = jax.jit(lambda ys: dcjax.refit(loaded, xs, ys))(ys)
    toys.assert_alike(dcjax.predict(again, X), dcjax.predict(linked, X))


def test_a_stencil_has_the_nearest_cells_of_its_own_quantity():
    grid = Stencils(plain_mesh((6, 10))).around(np.array([0, 34]))
    assert sorted(grid[0]) == [0, 1, 2, 3, 4, 10, 20, 30, 40]
    assert sorted(grid[1]) == [14, 24, 32, 33, 34, 35, 36, 44, 54]
    two = FieldMesh((2, 10), (2, 10), (None, None), np.arange(2)[:, None])
    assert set(Stencils(two).around(np.array([15]))[0]) == {13, 14, 15, 16, 17}
