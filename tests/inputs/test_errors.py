"""Bad input is refused with its place and its remedy."""

import jax
import numpy as np
import pytest

import dcjax
from dcjax import Config
from tests import toys

X = toys.QUERY


def spoil(array, value, dtype=float):
    array = array.astype(dtype)
    array[(3,) + (0,) * (array.ndim - 1)] = value
    return array


BAD_DATA = {
    "a crashed run": (
        lambda x, y: (x, np.where(np.arange(8)[:, None, None] == 3, np.nan, y)),
        r"level 1, run 3.*remove",
    ),
    "an overflow": (lambda x, y: (x, spoil(y, np.inf)), r"level 1, run 3.*remove"),
    "a missing input": (lambda x, y: (spoil(x, np.nan), y), r"level 1.*run 3, input 0.*remove"),
    "transposed inputs": (lambda x, y: (x.T, y), r"level 1.*transpose"),
    "transposed fields": (lambda x, y: (x, y.T), r"level 1.*transpose"),
    "a missing row": (lambda x, y: (x[:-1], y), r"level 1.*missing run"),
    "a missing column": (lambda x, y: (x[:, :1], y), r"level 1 has 1 inputs.*same columns"),
    "an empty level": (lambda x, y: (x[:0], y[:0]), r"level 1.*empty.*remove"),
    "a short run": (lambda x, y: (x, [*y[:3], y[3, 1:], *y[4:]]), r"level 1.*run 3.*remove"),
    "text": (lambda x, y: (x, spoil(y, "crash", object)), r"level 1.*run 3.*convert"),
    "complex values": (lambda x, y: (x, y + 0j), r"level 1.*complex.*imaginary"),
}


@pytest.mark.parametrize(("change", "message"), BAD_DATA.values(), ids=BAD_DATA)
def test_bad_data(data, change, message):
    (x0, x1), (y0, y1) = data
    x1, y1 = change(x1, y1)
    with pytest.raises((ValueError, TypeError), match=message):
        dcjax.fit([x0, x1], [y0, y1])


BAD_CALLS = [
    (lambda m, xs, ys: dcjax.fit(xs[0], ys[0]), "list with one array a level"),
    (lambda m, xs, ys: dcjax.fit(xs, ys[:1]), "xs has 2 levels"),
    (lambda *_: dcjax.fit([np.eye(8, 1000)], [np.ones(8)]), "1000 inputs.*up to 500.*reduce"),
    (lambda m, xs, ys: dcjax.fit(20 * xs, 20 * ys), "40 levels.*up to 32"),
    (lambda m, xs, ys: dcjax.fit(xs, ys, 8), "config"),
    (lambda m, xs, ys: dcjax.fit(xs, ys, Config(rank=[1, 2, 3])), "rank has 3 entries"),
    (lambda m, xs, ys: dcjax.fit(xs, [ys[0][:, 1:], ys[1]], Config.paper()), "level 1.*one shape"),
    (lambda m, xs, ys: dcjax.fit(xs, ys, coords=[np.ones((7, 2)), None]), r"coords\[0\]"),
    (lambda m, xs, ys: dcjax.fit(xs, ys, quantities=2), "quantities"),
    (lambda m, xs, ys: dcjax.fit_traceable(xs, ys, Config()), "Config.paper"),
    (lambda m, xs, ys: dcjax.refit(m, xs[:1], ys[:1]), "2 levels"),
    (lambda *_: Config(rank=0), "rank"),
    (lambda *_: Config(rank=[2, 1.5]), "rank for level 1"),
    (lambda *_: Config(without=["magic"]), "without"),
    (lambda *_: dcjax.nested_design([0], [1], [4, 8]), "runs"),
    (lambda m, *_: dcjax.predict(m, np.ones((4, 3))), "x has shape.*2 inputs"),
    (lambda m, *_: dcjax.predict(m, X.T), "transpose"),
    (lambda m, *_: dcjax.predict(m, spoil(X, np.nan)), "row 3"),
    (lambda m, *_: dcjax.predict(X, m), "model is a"),
    (lambda m, *_: dcjax.predict(m, X, level=2), "level"),
    (lambda m, *_: dcjax.predict(m, X, method="exact"), "method"),
    (lambda m, *_: dcjax.predict(m, X, known=np.ones(3)), "known"),
    (lambda m, *_: dcjax.sample(m, X, jax.random.key(0), -1), "n is"),
    (lambda m, *_: dcjax.sample(m, X, 0, 2), "key"),
    (lambda m, *_: dcjax.probe(m, [30]), "cells"),
    (lambda m, *_: dcjax.functional(m, np.ones(30)), "weights"),
    (lambda m, *_: dcjax.propagate(m, X, [95]), "quantiles"),
    (lambda m, *_: dcjax.sobol_indices(m, [0], toys.HIGH), "low"),
    (lambda m, *_: dcjax.sobol_indices(m, toys.HIGH, toys.LOW), "low is not below high"),
    (lambda m, *_: dcjax.suggest(m, X, [1]), "costs"),
    (lambda m, *_: dcjax.suggest(m, X, [1, 0]), "costs"),
    (lambda m, *_: dcjax.suggest(m, X[:, :1], [1, 2]), "candidates"),
    (lambda m, *_: dcjax.log_likelihood(m, X[0], [1.0], 0.1, [99]), "sensors"),
    (lambda m, *_: dcjax.log_likelihood(m, X[0], [1.0, 2.0], 0.1, [3]), "readings"),
    (lambda m, *_: dcjax.log_likelihood(m, X[0], [1.0], 0.0, [3]), "noise"),
]


@pytest.mark.parametrize(("call", "message"), BAD_CALLS)
def test_bad_arguments_are_named(data, model, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(model, *data)


def test_reversed_levels_get_a_warning(data):
    with pytest.warns(UserWarning, match="reversed") as caught:
        dcjax.fit(data[0][::-1], data[1][::-1])
    assert caught[0].filename == __file__


def test_a_query_far_outside_gets_a_warning(model):
    with pytest.warns(UserWarning, match="far outside.*input 1") as caught:
        dcjax.predict_mean(model, [0.5, 30.0])
    assert caught[0].filename == __file__


def test_a_variance_beyond_float32_is_refused(data):
    with jax.enable_x64(False), pytest.raises(ValueError, match="overflows float32"):
        dcjax.fit(data[0], [1e25 * y for y in data[1]])
