"""Tests that need a process with four devices. test_devices.py starts it."""

import re
from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import dcjax
from dcjax._model.composing import alignment_of, basis_of
from dcjax._runtime import compiling
from tests import toys

X, CONFIG = toys.QUERY[:4], dcjax.Config(rank=3)
XS, YS = toys.runs(24, 8)
YS = [y[:, :4] for y in YS]


@pytest.fixture(scope="module")
def plain():
    return dcjax.fit(XS, YS, CONFIG)


def mesh_of(kind):
    return jax.make_mesh((4,), ("cells",), (kind,))


def sharded(ys, mesh, spec=(None, "cells")):
    return jax.device_put(ys, NamedSharding(mesh, PartitionSpec(*spec)))


def assert_sharded(array, mesh):
    assert array.sharding.mesh == mesh
    assert [shard.data.shape[-2:] for shard in array.addressable_shards] == [(1, 6)] * 4


def uses(model, ys):
    """Fields from every call that gives one, then other results."""
    key, x = jax.random.key(0), XS[1]
    fields = [
        *dcjax.predict(model, x, key),
        *dcjax.predict(model, x, known=ys[0][:8], method="moments"),
        dcjax.predict_mean(model, x[0]),
        dcjax.variance_by_level(model, x),
        dcjax.sample(model, x, key, 2),
        dcjax.sample_function(model, key)(x),
        *dcjax.propagate(model, x, [0.1, 0.9]),
        dcjax.sobol_indices(model, toys.LOW, toys.HIGH, samples=64).total,
        dcjax.metrics.mae_field(dcjax.predict_mean(model, x) + 1, ys[1]),
    ]
    others = [
        dcjax.predict_mean(dcjax.probe(model, [0, 23]), X),
        dcjax.predict(dcjax.functional(model, ys[1][0]), X).var,
        dcjax.log_likelihood(model, X, ys[1][0], 0.5),
        dcjax.log_likelihood(model, X, [0.1, 0.2], 0.5, sensors=[1, 20]),
        jax.grad(lambda x: dcjax.predict_mean(model, x).sum())(X),
        jax.jit(lambda x: dcjax.predict_mean(model, x))(X),
        jax.grad(jax.jit(lambda x: dcjax.metrics.rmse(dcjax.predict_mean(model, x), ys[1])))(x + 0.1),
        jax.vmap(lambda x: dcjax.predict(model, x).var.sum())(X),
        dcjax.suggest(model, toys.QUERY, [1, 5]).gain,
        dcjax.metrics.coverage(*dcjax.predict(model, x), ys[1] + 0.01),
        dcjax.leave_one_out(model, XS, ys, folds=2).rmse,
        len(dcjax.summary(model)),
    ]
    return fields, others


@pytest.mark.parametrize(
    ("kind", "inside"), [(AxisType.Explicit, False), (AxisType.Explicit, True), (AxisType.Auto, True)]
)
def test_every_result_shares_the_users_mesh(plain, kind, inside, tmp_path):
    mesh = mesh_of(kind)
    ys = sharded(YS, mesh)
    with jax.set_mesh(mesh) if inside else nullcontext():
        model = dcjax.fit(XS, ys, CONFIG)
        fields, others = uses(model, ys)
        dcjax.save(model, tmp_path / "model.npz")
        toys.assert_alike(dcjax.predict(dcjax.load(tmp_path / "model.npz"), X), dcjax.predict(plain, X))
        assert "all-gather" not in jax.jit(dcjax.predict).lower(model, X).compile().as_text()
    assert {leaf.sharding.mesh for leaf in jax.tree.leaves(model)} == {mesh}
    for field in fields:
        assert_sharded(field, mesh)
    # The same model on one device: a second training would stop at a slightly different place.
    alone = uses(dcjax.load(tmp_path / "model.npz"), YS)
    for found, expected in zip([*fields, *others], jax.tree.leaves(alone), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


def test_a_model_of_numpy_arrays_works_inside_a_mesh(plain):
    expected = uses(plain, YS)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        found = uses(dcjax.fit(XS, YS, CONFIG), YS)
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-6), found, expected)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_a_traced_refit_sends_only_run_sized_matrices(kind):
    mesh, cells = mesh_of(kind), (4, 1013)
    plain = [toys.field(x, bias, cells) for x, bias in zip(XS, (0.5, 0), strict=True)]
    ys = sharded(plain, mesh)
    model = dcjax.fit(XS, ys, CONFIG)

    def answer(ys):
        return dcjax.predict(dcjax.refit(model, XS, ys), X)

    with jax.set_mesh(mesh):
        program = jax.jit(answer).lower(ys).compile()
        found = program(ys)
    toys.assert_alike(found, dcjax.predict(model, X))
    assert found.mean.sharding.is_equivalent_to(ys[1].sharding, 3)
    exchanges = re.findall(r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute)", program.as_text())
    assert exchanges
    assert not [shape for shape in exchanges if "1013" in shape or "4052" in shape]


@pytest.mark.parametrize("inside", [False, True])
def test_a_gradient_through_a_refit_is_sharded_like_the_fields(plain, inside):
    ys = sharded(YS, mesh := mesh_of(AxisType.Explicit))
    with jax.set_mesh(mesh) if inside else nullcontext():
        slopes = jax.grad(lambda ys: dcjax.predict_mean(dcjax.refit(plain, XS, ys), X).mean())(ys)
    assert_sharded(slopes[1], mesh)
    assert sum(float(slope.sum()) for slope in slopes) == pytest.approx(1, abs=1e-6)


LAYOUTS = {
    "gaps": lambda mesh, ys: sharded(ys, mesh),
    "a coarser mesh": lambda mesh, ys: sharded([ys[0][..., ::5], ys[1]], mesh),
    "sharded by runs below": lambda mesh, ys: [sharded(ys[0], mesh, ["cells"]), sharded(ys[1], mesh)],
    "NumPy below": lambda mesh, ys: [ys[0][:, ::3], sharded(ys[1], mesh)],
    "NumPy above": lambda mesh, ys: [sharded(ys[0], mesh), ys[1][..., ::5]],
    "two axes": lambda _, ys: sharded(ys, jax.make_mesh((2, 2), ("a", "b")), (None, None, "b")),
    "two devices": lambda _, ys: [jax.device_put(y, device) for y, device in zip(ys, jax.devices()[1:3], strict=True)],
}


@pytest.mark.filterwarnings("ignore:Some runs have gaps")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_gives_the_model_of_numpy_arrays(layout):
    ys = [y.copy() for y in YS]
    if layout == "gaps":
        ys[1][:3, 2:, 3:], ys[1][:, 0, 0] = np.nan, 1e20
    ys = LAYOUTS[layout](mesh_of(AxisType.Explicit), ys)
    toys.assert_alike(*(dcjax.predict(dcjax.fit(XS, fields, CONFIG), X) for fields in (ys, jax.device_get(ys))))


def test_the_default_device_is_obeyed(monkeypatch):
    used, device, quickly_compiled = [], jax.devices()[2], compiling._quickly_compiled

    def watched(*options):
        def call(*arguments):
            result = quickly_compiled(*options)(*arguments)
            used.extend(leaf.device for leaf in jax.tree.leaves(result))
            return result

        return call

    monkeypatch.setattr(compiling, "_quickly_compiled", watched)
    with jax.default_device(device):
        model = dcjax.fit(XS, [YS[0], jnp.asarray(YS[1])], CONFIG)
        results = jax.tree.leaves((model, dcjax.predict(model, X)))
    assert len(used) > 100
    assert {*used, *(leaf.device for leaf in results)} == {device}


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_an_aligned_model_is_sharded_too(kind, tmp_path):
    mesh, (xs, ys) = mesh_of(kind), toys.front_runs(24, 8)
    spread, alone = (dcjax.fit(xs, fields, CONFIG, bounds=(0, None)) for fields in (sharded(ys, mesh), ys))
    assert {leaf.sharding.mesh for leaf in jax.tree.leaves(spread)} == {mesh}
    for field in (
        basis_of(spread, "shapes").frame.vectors,
        alignment_of(spread)[0]["places"][-1],
        *dcjax.predict(spread, X),
    ):
        assert field.addressable_shards[0].data.shape[-1] * 4 == field.shape[-1]
    dcjax.save(spread, tmp_path / "model.npz")
    for model in (spread, dcjax.load(tmp_path / "model.npz")):
        toys.assert_alike(dcjax.predict(model, X), dcjax.predict(alone, X))
    found, expected = (dcjax.propagate(model, X, [0.5]).quantiles for model in (spread, alone))
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_a_local_link_and_the_scatter_of_repeats_cross_the_shards():
    mesh, xs = mesh_of(AxisType.Explicit), [XS[0], np.r_[XS[1], XS[1][:3]]]
    noise = 1e-4 * np.random.default_rng(0).normal(size=(11, 4, 6))
    ys = [toys.lagging(xs[0])[:, :4], toys.field(xs[1])[:, :4] + noise]
    spread, alone = dcjax.fit(xs, sharded(ys, mesh)), dcjax.fit(xs, ys)
    assert spread.plan.local
    assert_sharded(basis_of(spread).layers[1].noise.std, mesh)
    np.testing.assert_allclose(basis_of(spread).layers[1].noise.std, basis_of(alone).layers[1].noise.std, atol=1e-9)
    toys.assert_alike(*(dcjax.predict(one, X, noise=True) for one in (spread, alone)))


@pytest.mark.filterwarnings("ignore:.*outside the design")
def test_the_decisions_of_a_sharded_model_are_those_of_one_device(tmp_path):
    def peak(field, x):
        return field.max()

    def decisions(model):
        failure = dcjax.exceedance(model, peak, 1.0, toys.LOW, toys.HIGH, samples=256)
        draws = dcjax.calibrate(model, YS[1][0], 0.5, low=toys.LOW, high=toys.HIGH, draws=1024).draws
        return [*failure[:3], *dcjax.optimum(model, toys.QUERY, peak).x, *draws.mean(0)]

    mesh = mesh_of(AxisType.Explicit)
    with jax.set_mesh(mesh):
        model = dcjax.fit(XS, sharded(YS, mesh), CONFIG)
        found = decisions(model)
    dcjax.save(model, tmp_path / "model.npz")
    np.testing.assert_allclose(found, decisions(dcjax.load(tmp_path / "model.npz")), atol=0.02)
