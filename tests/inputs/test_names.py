"""Columns and dimensions are matched by name, in every call that takes them."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dcjax
from dcjax import baselines
from tests import toys

KEY = jax.random.key(0)
ROWS = ["u", "v", "w", "p", "T"]


def table(x):
    return pd.DataFrame(x, columns=["mach", "angle"])


def swapped(x):
    return table(x)[["angle", "mach"]]


def labelled(y):
    return xr.DataArray(y, dims=("run", "variable", "time")[-np.ndim(y) :], coords={"variable": ROWS})


def shuffled(y):
    """The same field with its axes, and the entries of one, in another order."""
    return labelled(y).sel(variable=sorted(ROWS)).transpose(..., "time", "variable")


@pytest.fixture(scope="module")
def named(data, tmp_path_factory):
    """It has been through a file, which must keep the names."""
    path = tmp_path_factory.mktemp("named") / "model.npz"
    dcjax.save(dcjax.fit([table(x) for x in data[0]], [labelled(y) for y in data[1]]), path)
    return dcjax.load(path)


def assert_equal(found, expected):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-9), found, expected)


def test_levels_are_matched_to_each_other(data, model):
    (x0, x1), (y0, y1) = data
    found = dcjax.fit([table(x0), swapped(x1)], [shuffled(y0), labelled(y1)])
    toys.assert_alike(dcjax.predict(found, toys.QUERY), dcjax.predict(model, toys.QUERY))


def test_fields_that_are_data_frames(data, model):
    cells = [f"gauge {i}" for i in range(30)]
    low, high = (pd.DataFrame(y.reshape(len(y), -1), columns=cells) for y in data[1])
    found = dcjax.fit(data[0], [low[cells[::-1]], high])
    np.testing.assert_allclose(
        dcjax.predict_mean(found, toys.QUERY).reshape(-1, 5, 6), dcjax.predict_mean(model, toys.QUERY), atol=1e-3
    )
    readings = high.iloc[0, [3, 17]]
    assert_equal(*(dcjax.log_likelihood(found, toys.QUERY, r, 0.1, [3, 17]) for r in (readings[::-1], readings.values)))


QUERIES = {
    "predict": lambda model, x: dcjax.predict(model, x),
    "predict_mean": lambda model, x: dcjax.predict_mean(model, x),
    "variance_by_level": lambda model, x: dcjax.variance_by_level(model, x),
    "sample": lambda model, x: dcjax.sample(model, x, KEY, 2),
    "sample_function": lambda model, x: dcjax.sample_function(model, KEY)(x),
    "propagate": lambda model, x: dcjax.propagate(model, x),
    "suggest": lambda model, x: dcjax.suggest(model, x, [1, 5]),
    "log_likelihood": lambda model, x: dcjax.log_likelihood(model, x, [0.5], 0.1, [7]),
    "probe": lambda model, x: dcjax.predict_mean(dcjax.probe(model, [7]), x),
}


@pytest.mark.slow
@pytest.mark.parametrize("query", QUERIES.values(), ids=QUERIES)
def test_queries(named, query):
    assert_equal(query(named, swapped(toys.QUERY)), query(named, toys.QUERY))


def test_other_forms_of_a_query(named):
    x, expected = swapped(toys.QUERY), dcjax.predict_mean(named, toys.QUERY)
    as_xarray = xr.DataArray(x.values, dims=("run", "input"), coords={"input": list(x)})
    assert_equal(dcjax.predict_mean(named, as_xarray), expected)
    assert_equal(dcjax.predict_mean(named, [row for _, row in x.iterrows()]), expected)
    assert_equal(dcjax.predict_mean(named, x.iloc[2]), expected[2])


def test_the_bounds_of_sobol_indices(named):
    low, high = (row for _, row in swapped([toys.LOW, toys.HIGH]).iterrows())
    assert_equal(*(dcjax.sobol_indices(named, *box, samples=256) for box in ((low, high), (toys.LOW, toys.HIGH))))


FIELD = toys.field(toys.QUERY)[0]
FIELDS = {
    "weights": lambda model, form: dcjax.predict(dcjax.functional(model, form(FIELD)), toys.QUERY),
    "readings": lambda model, form: dcjax.log_likelihood(model, toys.QUERY, form(FIELD), form(0.1 + FIELD**2)),
    "known": lambda model, form: dcjax.predict(model, toys.QUERY, known=form(toys.field(toys.QUERY, 0.5))),
    "a mask": lambda model, form: dcjax.predict_mean(dcjax.probe(model, form(FIELD > 0.3)), toys.QUERY),
    "metrics": lambda _, form: dcjax.metrics.mae_field(labelled(2 * FIELD[None]), form(FIELD[None])),
}


@pytest.mark.parametrize("call", FIELDS.values(), ids=FIELDS)
def test_fields(named, call):
    assert_equal(call(named, shuffled), call(named, np.asarray))


def test_refit_and_leave_one_out_follow_the_models_order(data, named):
    xs, ys = [swapped(x) for x in data[0]], [shuffled(y) for y in data[1]]
    assert_equal(*(dcjax.predict_mean(dcjax.refit(named, *runs), toys.QUERY) for runs in ((xs, ys), data)))
    assert_equal(*(dcjax.leave_one_out(named, *runs, folds=2).mean for runs in ((xs, ys), data)))


@pytest.mark.slow
def test_the_other_ways_to_fit(data):
    (x0, x1), (y0, y1) = data
    xs, ys = [table(x0), swapped(x1)], [shuffled(y0), labelled(y1)]
    found, expected = (dcjax.fit_traceable(*runs, dcjax.Config.paper(3)) for runs in ((xs, ys), data))
    assert_equal(dcjax.predict_mean(found, swapped(toys.QUERY)), dcjax.predict_mean(expected, toys.QUERY))
    found, expected = (baselines.fit("AR1", *runs, 2) for runs in ((xs, ys), data))
    np.testing.assert_allclose(
        baselines.predict(found, swapped(toys.QUERY)), baselines.predict(expected, toys.QUERY), atol=1e-4
    )


def test_names_that_differ_are_taken_by_position_with_a_warning(named):
    with pytest.warns(UserWarning, match=r"\(M, angle\) where \(mach, angle\).*by position") as caught:
        found = dcjax.predict_mean(named, table(toys.QUERY).rename(columns={"mach": "M"}))
    assert len(caught) == 1
    assert_equal(found, dcjax.predict_mean(named, toys.QUERY))
    with pytest.warns(UserWarning, match=r"weights has the names \(variable, step\)"):
        dcjax.functional(named, labelled(FIELD).rename(time="step"))
