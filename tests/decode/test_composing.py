"""A new decoder needs only its own class, and composes with the others."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dcjax
from dcjax._decode.beliefs import Gaussian
from dcjax._decode.branches import as_branches
from dcjax._decode.decoder import Decoder
from dcjax._decode.pointwise import Clip, Pointwise
from dcjax._runtime.trees import NODES, pytree
from tests import toys

X, KEY = toys.QUERY[:4], jax.random.key(0)


@pytree
class Exponential(Pointwise):
    def decode(self, values):
        return jnp.exp(values)

    def encode(self, values):
        return jnp.log(values)


@pytest.fixture(scope="module")
def lognormal(rough):
    mean, var = map(np.asarray, dcjax.predict(rough, X))
    return replace(rough, decoder=Exponential(rough.decoder)), stats.lognorm(var**0.5, scale=np.exp(mean))


def test_its_moments_and_quantiles_are_the_closed_forms(lognormal, tmp_path):
    model, law = lognormal
    dcjax.save(model, tmp_path / "model.npz")
    found = dcjax.predict(dcjax.load(tmp_path / "model.npz"), X)
    np.testing.assert_allclose(found, (law.mean(), law.var()), rtol=1e-6)
    np.testing.assert_allclose(dcjax.interval(model, X, 0.9), law.interval(0.9), rtol=1e-6)


def test_decoders_with_the_same_fields_are_different_structures(rough):
    """Otherwise `jit` could take one's program for the other."""
    assert jax.tree.structure(Exponential(rough.decoder)) != jax.tree.structure(Pointwise(rough.decoder))


def test_a_clip_may_come_after_it(lognormal):
    model, law = lognormal
    clipped = replace(model, decoder=Clip(model.decoder, None, 1.5))
    np.testing.assert_allclose(dcjax.interval(clipped, X, 0.9), np.minimum(law.interval(0.9), 1.5), rtol=1e-6)
    draws = np.minimum(law.rvs((20_000, *law.mean().shape), random_state=0), 1.5)
    np.testing.assert_allclose(dcjax.predict(clipped, X).mean, draws.mean(0), rtol=0.01)


@pytest.mark.slow
def test_every_use_follows(lognormal, rough):
    model, law = lognormal
    draws = np.asarray(dcjax.sample(model, X, KEY, 4000))
    np.testing.assert_allclose(draws.mean(0), law.mean(), rtol=0.03)
    total = dcjax.predict(dcjax.functional(model, np.pad(np.ones((2, 2)), ((0, 3), (0, 4)))), X)
    np.testing.assert_allclose(total.mean, law.mean()[:, :2, :2].sum((1, 2)), rtol=1e-6)
    np.testing.assert_allclose(total.std, draws[..., :2, :2].sum((2, 3)).std(0), rtol=0.1)
    np.testing.assert_allclose(dcjax.predict(dcjax.probe(model, [7]), X).var[:, 0], law.var()[:, 1, 1], rtol=1e-6)
    np.testing.assert_allclose(dcjax.propagate(model, X).var, law.var().mean(0) + law.mean().var(0), rtol=1e-6)
    cheap = toys.field(X, 2 / 3)
    told, plain = dcjax.interval(model, X, known=np.exp(cheap)), dcjax.interval(rough, X, known=cheap)
    np.testing.assert_allclose(told, np.exp(plain), rtol=1e-6)


@pytree
class Scaled(Decoder):
    """It gives nothing but its branches."""

    inner: Decoder
    scale: jax.Array

    def branches(self, given):
        mean, independent, factors = self.inner.gaussian(given._replace(correlated=True))
        field = Gaussian(mean * self.scale, independent * self.scale**2, factors * self.scale)
        return as_branches(field, given.correlated)


def test_branches_are_enough_and_what_they_cannot_answer_is_refused(lognormal):
    (model, law), scale = lognormal, np.random.default_rng(0).uniform(1, 2, toys.SHAPE)
    scaled = replace(model, decoder=Scaled(model.decoder, scale))
    np.testing.assert_allclose(dcjax.predict(scaled, X), (law.mean() * scale, law.var() * scale**2), rtol=1e-6)
    with pytest.raises(NotImplementedError, match="Scaled cannot be probed"):
        dcjax.probe(scaled, [7])
    with pytest.raises(NotImplementedError, match="Scaled takes no known fields"):
        dcjax.predict(scaled, X, known=toys.field(X, 2 / 3))


@pytest.mark.parametrize("scale", [np.ones(toys.SHAPE, int), np.full(toys.SHAPE, np.nan)], ids=["integers", "NaN"])
def test_what_load_would_refuse_is_not_saved(rough, scale, tmp_path):
    with pytest.raises(ValueError, match=r"decoder\.scale is not finite, or not of floats"):
        dcjax.save(replace(rough, decoder=Scaled(rough.decoder, scale)), tmp_path / "model.npz")
    assert not list(tmp_path.iterdir())


def test_a_file_names_the_class_that_is_missing(lognormal, tmp_path, monkeypatch):
    dcjax.save(lognormal[0], tmp_path / "model.npz")
    monkeypatch.delitem(NODES, "Exponential")
    with pytest.raises(ValueError, match=r"the class Exponential.*import"):
        dcjax.load(tmp_path / "model.npz")
