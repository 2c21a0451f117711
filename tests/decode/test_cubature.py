"""A few maps give each cell the moments that many draws of the map give."""

from dataclasses import replace

import numpy as np
import pytest

import dcjax
from dcjax._decode.cubature import marginal_shifts
from dcjax._decode.warp import Warp
from tests import toys


@pytest.mark.parametrize("passes", [1, 2, 3])
def test_every_knot_has_the_factors_covariance(passes):
    factors = np.random.default_rng(0).normal(size=(9, passes, 5))
    factors[:, 0, 0] = factors[:, :, 1] = 0  # A knot that is fixed along one axis, and one that is fixed along all.
    shifts = np.asarray(marginal_shifts(factors, 64))
    assert len(shifts) == 16
    np.testing.assert_allclose(shifts.mean(0), 0, atol=1e-12)
    found, expected = (np.einsum("mpk,mqk->kpq", one, one) for one in (shifts, factors))
    np.testing.assert_allclose(found / 16, expected, atol=1e-12)


def with_draws(decoder):
    return replace(decoder, cubature=False) if isinstance(decoder, Warp) else decoder.map(with_draws)


@pytest.mark.slow
def test_an_uncertain_front_has_the_moments_of_many_draws():
    model = dcjax.fit(*toys.front_runs(24, 4))
    assert "shapes" in model.parts
    x = np.r_[toys.QUERY[:4], [[1.15, 3.2]]]
    found = dcjax.predict(model, x)
    expected = dcjax.predict(replace(model, decoder=with_draws(model.decoder)), x, draws=2048)
    assert np.all(abs(found.mean - expected.mean) <= 0.1 * expected.std + 1e-12)
    np.testing.assert_allclose(found.var.mean(1), expected.var.mean(1), rtol=0.05)
    total = dcjax.predict(dcjax.functional(model, np.ones(120)), x)
    np.testing.assert_allclose(total.mean, found.mean.sum(1), rtol=1e-9)
