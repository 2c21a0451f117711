import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

from dcjax._runtime.arrays import largest, softmax

VALUES = np.random.default_rng(0).normal(size=(5, 3))


@pytest.mark.parametrize("xp", [np, jnp])
def test_largest_is_the_maximum(xp):
    np.testing.assert_array_equal(largest(xp.asarray(VALUES)), VALUES.max(0))
    assert largest(xp.asarray(VALUES[:, 0])) == VALUES[:, 0].max()
    assert np.isnan(largest(xp.asarray([1.0, np.nan, 2.0])))


def test_largest_has_the_slope_of_the_maximum():
    slopes = jax.jit(jax.grad(lambda values: largest(3 * values).sum()))(VALUES)
    np.testing.assert_array_equal(slopes, 3 * (VALUES.max(0) == VALUES))


@pytest.mark.parametrize("xp", [np, jnp])
def test_softmax_takes_logarithms_whose_exponentials_overflow(xp):
    np.testing.assert_allclose(softmax(xp.asarray(VALUES + 1000)), scipy.special.softmax(VALUES), rtol=1e-10)
