"""The user's functions of a field, and their draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dcjax
from dcjax._model.padding import padded_model
from dcjax._uq.draws import JOINT_DRAWS, evaluate, joint_normals
from dcjax._uq.quantities import checked_quantity
from tests import toys

(SAMPLES,) = dcjax.nested_design(toys.LOW, toys.HIGH, [512], seed=3)


def test_padding_changes_no_prediction(model, rough):
    for one in (model, rough):
        found, expected = (dcjax.predict(each, toys.QUERY, method="mean") for each in (padded_model(one), one))
        np.testing.assert_allclose(found.mean, expected.mean, atol=1e-9)
        np.testing.assert_allclose(found.var, expected.var, rtol=1e-3)


def test_the_peak_has_its_own_quantiles(model):
    found = dcjax.propagate(model, SAMPLES, (0.1, 0.9), quantity=lambda field, x: field.max())
    peaks = toys.field(SAMPLES).max((1, 2))
    np.testing.assert_allclose(found.quantiles, np.quantile(peaks, (0.1, 0.9)), atol=0.01)
    np.testing.assert_allclose([found.mean, found.var], [peaks.mean(), peaks.var()], rtol=0.02)
    assert found.probabilities == (0.1, 0.9)


def test_a_linear_quantity_is_its_functional(rough):
    found = dcjax.propagate(rough, SAMPLES, quantity=lambda field, x: field[2:].sum())
    expected = dcjax.propagate(dcjax.functional(rough, np.ones(toys.SHAPE) * (np.arange(5) >= 2)[:, None]), SAMPLES)
    np.testing.assert_allclose(found[:4], expected[:4], rtol=0.06)


@pytest.mark.slow
def test_joint_draws_are_correlated_as_the_models_own():
    model = dcjax.fit(*toys.runs(10, 4))
    x, rng, emulator = np.linspace([0.1, 1.2], [0.9, 2.8], 9), np.random.default_rng(0), padded_model(model)
    quantities = (checked_quantity(model, lambda field, x: field.mean(), "quantity"),)
    found = np.vstack(
        [evaluate(emulator, quantities, x, joint_normals(emulator, x, rng), np.arange(JOINT_DRAWS)) for _ in range(8)]
    )
    expected = np.asarray(dcjax.sample(model, x, jax.random.key(0), 2000)).mean((2, 3))
    np.testing.assert_allclose(found[..., 0].std(0), expected.std(0), rtol=0.15)
    np.testing.assert_allclose(np.corrcoef(found[..., 0].T), np.corrcoef(expected.T), atol=0.2)


def test_a_function_whose_variables_change_is_not_stale(model):
    weights = np.zeros(toys.SHAPE)

    def weighted(field, x):
        return jnp.sum(weights * field)

    assert dcjax.propagate(model, SAMPLES, quantity=weighted).mean == 0
    weights[1, 1] = 1
    found = dcjax.propagate(model, SAMPLES, quantity=weighted).mean
    assert found == pytest.approx(toys.field(SAMPLES)[:, 1, 1].mean(), abs=1e-3)


def test_variables_and_inputs_may_be_named_and_cells_masked():
    (x,), (y,) = toys.runs(24)
    y[:, 0, 0] = np.nan
    fields = xr.Dataset({"stress": (["run", "i", "j"], y), "mass": ("run", x.sum(1))})
    model = dcjax.fit([pd.DataFrame(x, columns=["load", "size"])], [fields])
    found = dcjax.propagate(model, SAMPLES, quantity=lambda f, x: jnp.nanmean(f["stress"]) + f["mass"] * x["size"])
    expected = toys.field(SAMPLES).reshape(-1, 30)[:, 1:].mean(1) + SAMPLES.sum(1) * SAMPLES[:, 1]
    assert found.mean == pytest.approx(expected.mean(), abs=5e-3)
    with pytest.raises(ValueError, match="quantity returns NaN at x = .* masked cells, so use jnp.nanmax"):
        dcjax.propagate(model, SAMPLES, quantity=lambda f, x: f["stress"].mean())
    with pytest.raises(TypeError, match=r"KeyError: 'strain'.*\['stress', 'mass', 'load', 'size'\]"):
        dcjax.propagate(model, SAMPLES, quantity=lambda f, x: f["strain"].mean())


def test_a_single_array_answers_to_its_name():
    (x,), (y,) = toys.runs(24)
    model = dcjax.fit([x], [xr.DataArray(y, dims=["run", "i", "j"], name="stress")])
    for peak in (lambda f, x: f["stress"].max(), lambda f, x: f.max()):
        assert checked_quantity(model, peak, "quantity").function(y[0], x[0]) == y[0].max()
    with pytest.raises(TypeError, match=r"KeyError: 'strain'.*\['stress'\]"):
        checked_quantity(model, lambda f, x: f["strain"].max(), "quantity")


@pytest.mark.parametrize(
    ("quantity", "words"),
    [
        (lambda field, x: field.max(0), r"shape \(6,\), not a scalar"),
        (lambda field, x: (field.max(), field.min()), "returns a tuple, not a real scalar"),
        (lambda field, x: None, "returns a NoneType"),
        (lambda field, x: np.percentile(field, 90), "cannot be traced by JAX.*jax.numpy"),
        (lambda field, x: 1.0 if field.max() > 1 else 0.0, "cannot be traced by JAX.*jnp.where"),
        (lambda field, x: field[field > 0].sum(), "cannot be traced by JAX"),
        (lambda field: field.max(), r"as quantity\(field, x\)"),
        (lambda field, x: jnp.log(field.min()), "returns NaN at x = .*Make it finite"),
        (np.ones(3), "pass a function"),
    ],
)
def test_a_bad_quantity_is_explained(model, quantity, words):
    with pytest.raises((TypeError, ValueError), match=words):
        dcjax.propagate(model, SAMPLES, quantity=quantity)


def test_a_traced_call_is_refused(model):
    with pytest.raises(TypeError, match="under jit, vmap or grad; apply it to the draws"):
        jax.jit(lambda x: dcjax.propagate(model, x, quantity=lambda field, x: field.max()).mean)(SAMPLES)
