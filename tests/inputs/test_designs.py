"""Data as people have it gives the answer that clean data gives."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import dcjax
from dcjax._predict import queries
from tests import toys

TRUTH = toys.field(toys.QUERY)
CONFIGS = pytest.mark.parametrize("config", [dcjax.Config(), dcjax.Config.paper(4)], ids=["default", "paper"])


def answer(xs, ys, config=None, x=toys.QUERY):
    prediction = jax.device_get(dcjax.predict(dcjax.fit(xs, ys, config), x))
    assert not (prediction.var < 0).any()
    return prediction.mean.astype(float), prediction.var.astype(float)


def assert_same(found, clean, unit=1.0, shift=0.0):
    """To within a small part of the model's own error, since rounding can move an optimiser."""
    error, loose = np.sqrt(np.mean((clean[0] - TRUTH) ** 2)), 0.1 if jax.config.jax_enable_x64 else 0.5
    assert np.sqrt(np.mean(((found[0].reshape(TRUTH.shape) - shift) / unit - clean[0]) ** 2)) < loose * error
    assert np.sqrt(found[1].mean() / clean[1].mean()) == pytest.approx(unit, rel=loose, abs=0)


FORMS = {
    "lists": np.ndarray.tolist,
    "pandas": lambda a: pd.DataFrame(a.reshape(len(a), -1)),
    "nullable pandas": lambda a: pd.DataFrame(a.reshape(len(a), -1)).convert_dtypes(),
    "xarray": xr.DataArray,
    "jax": jnp.asarray,
    "float32": lambda a: a.astype(np.float32),
    "big-endian": lambda a: a.astype(">f8"),
    "column-major": np.asfortranarray,
    "masked array": np.ma.masked_invalid,
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_containers_and_layouts(data, precision, form):
    assert_same(answer(*([form(a) for a in part] for part in data), x=form(toys.QUERY)), answer(*data))


def test_integers(data, precision):
    xs, ys = ([np.round(a * 1000).astype(np.int16) for a in part] for part in data)
    x = np.round(toys.QUERY * 1000).astype(int)
    expected = answer(*([a.astype(float) for a in part] for part in (xs, ys)), x=x.astype(float))
    np.testing.assert_allclose(answer(xs, ys, x=x)[0], expected[0], atol=1)


@pytest.mark.slow
def test_one_input_as_a_vector_and_one_number_a_run(precision):
    x = np.linspace(0, 1, 17)
    model = dcjax.fit([x, x[::4]], [np.sin(8 * x), 2 * np.sin(8 * x[::4]) + x[::4]])
    new = np.array([0.1, 0.4, 0.85])
    np.testing.assert_allclose(dcjax.predict(model, new).mean, 2 * np.sin(8 * new) + new, atol=0.05)
    assert dcjax.predict_mean(model, 0.1).shape == ()


def test_a_single_query_point_and_none(model):
    assert dcjax.predict(model, toys.QUERY[0]).var.shape == toys.SHAPE
    for empty in (np.zeros((0, 2)), []):
        assert dcjax.predict(model, empty).var.shape == dcjax.predict_mean(model, empty).shape == (0, *toys.SHAPE)
        assert dcjax.sample(model, empty, jax.random.key(0), 2).shape == (2, 0, *toys.SHAPE)


@pytest.mark.slow
@CONFIGS
@given(seed=st.integers(0, 1000), repeats=st.integers(0, 5))
def test_runs_in_any_order_and_repeated(data, config, seed, repeats):
    rng = np.random.default_rng(seed)
    orders = [rng.permutation(np.r_[np.arange(len(x)), rng.integers(len(x), size=repeats)]) for x in data[0]]
    shuffled = [[a[order] for a, order in zip(part, orders, strict=True)] for part in data]
    assert_same(answer(*shuffled, config), answer(*data, config))


@pytest.mark.slow
@CONFIGS
@pytest.mark.parametrize(("spacing", "fine"), [(1e-9, 0), (1e-5, 200), (1e-4, 0), (1e-4, 50)])
def test_hundreds_of_nearly_coincident_runs(data, precision, config, spacing, fine):
    crowd = data[0][0][5] + spacing * np.random.default_rng(0).normal(size=(200, 2))
    xs = [np.r_[data[0][0], crowd], np.r_[data[0][1], crowd[:fine]]]
    # The closest ones are repeats, which are merged.
    with pytest.warns(UserWarning, match="Crowded runs are left out") if spacing > 1e-9 else nullcontext():
        crowded = answer(xs, [toys.field(xs[0], 0.5), toys.field(xs[1])], config)
    assert_same(crowded, answer(*data, config))


def test_close_runs_with_different_fields_are_no_crowd():
    x = np.logspace(-3.5, 0, 64)
    assert dcjax.fit([x], [np.log(x)]).levels[0].diagnostics.runs == 64


@CONFIGS
def test_inputs_that_match_to_six_digits(data, precision, config):
    xs, ys = data
    rounded = np.array([[float(f"{value:.6g}") for value in row] for row in xs[1]])
    assert_same(answer([xs[0], rounded], ys, config), answer(xs, ys, config))


@pytest.mark.slow
@pytest.mark.parametrize(("double", "reach"), [(True, 20), (False, 12)])
@given(inputs=st.lists(st.integers(-20, 20), min_size=2, max_size=2), share=st.sampled_from([-1, -0.5, 0.5, 1]))
def test_units(data, double, reach, inputs, share):
    (xs, ys), units, unit = data, 10.0 ** np.array(inputs), 10.0 ** (reach * share)
    with jax.enable_x64(double):
        found = answer([x * units for x in xs], [y * unit for y in ys], x=toys.QUERY * units)
        assert_same(found, answer(xs, ys), unit)


@CONFIGS
def test_a_large_offset(data, config):
    xs, ys = data
    found = answer([x + 1e6 for x in xs], [y + 1e7 for y in ys], config, toys.QUERY + 1e6)
    assert_same(found, answer(xs, ys, config), shift=1e7)


def test_an_input_that_never_varies(data, precision):
    xs, ys = data
    wide = [np.insert(x, 1, 0.3, axis=1) for x in (*xs, toys.QUERY)]
    assert_same(answer(wide[:2], ys, x=wide[2]), answer(xs, ys))


@pytest.mark.slow
@CONFIGS
def test_a_constant_field(data, precision, config):
    mean, var = answer(data[0], [np.full_like(y, 0.1) for y in data[1]], config)
    np.testing.assert_allclose(mean, 0.1, rtol=1e-6)
    assert var.max() < 1e-20


@pytest.mark.slow
@CONFIGS
def test_two_identical_levels(data, precision, config):
    (x, fine), y = data[0], toys.field(data[0][0])
    assert_same(answer([x, fine], [y, y[:8]], config), answer([x], [y], config))


@pytest.mark.slow
@CONFIGS
@pytest.mark.parametrize("hide", [lambda y, m: np.where(m, np.nan, y), lambda y, m: np.ma.array(y, mask=m)])
def test_cells_that_are_masked_in_every_run(data, precision, config, hide):
    xs, ys = data
    ys = [np.pad(y, ((0, 0), (1, 0), (0, 0)), constant_values=-999) for y in ys]
    mean, var = answer(xs, [hide(y, y == -999) for y in ys], config)
    assert np.isnan(mean[:, 0]).all()
    assert np.isnan(var[:, 0]).all()
    assert_same((mean[:, 1:], var[:, 1:]), answer(*data, config))


@pytest.mark.slow
@CONFIGS
@pytest.mark.parametrize("counts", [(24, 1), (3, 2), (1,), (24, 16, 8), (24, 16, 8, 4, 2)], ids=str)
def test_few_runs_and_many_levels_pass_through_the_expensive_runs(precision, config, counts):
    xs, ys = toys.runs(*counts)
    config = dcjax.Config(without=config.without)
    with np.errstate(all="ignore"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(queries, "warn_if_outside", lambda *_: None)
        mean, var = answer(xs, ys, config, np.r_[xs[-1], toys.QUERY])
    assert np.isfinite(var).all()
    assert var[-16:].mean() > 0
    assert abs(mean[:-16] - ys[-1]).max() < 0.02 * TRUTH.std()


def test_the_callers_arrays_are_never_changed(data):
    xs, ys = ([a.copy() for a in part] for part in data)
    for array in (*xs, *ys):
        array.flags.writeable = False
    answer(xs, ys)
    for before, after in zip((*data[0], *data[1]), (*xs, *ys), strict=True):
        np.testing.assert_array_equal(before, after)
