"""The regressor keeps scikit-learn's conventions, and gives what `dcjax.fit` does."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    MaxAbsScaler,
    MinMaxScaler,
    Normalizer,
    RobustScaler,
    StandardScaler,
)
from sklearn.utils.estimator_checks import check_estimator

import dcjax
from dcjax._adapters.pipelines import warn_if_rescaled
from dcjax.sklearn import Emulator
from tests import toys

(X0, X1), (Y0, Y1) = toys.runs(24, 8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_scikit_learns_own_checks():
    results = check_estimator(Emulator())
    assert sum(result["status"] == "passed" for result in results) > 40


def test_it_is_the_float64_model_whatever_jax_is_set_to(model):
    expected = dcjax.predict(model, toys.QUERY)
    expected = np.array(expected.mean), np.array(expected.std)
    with jax.enable_x64(False):
        fitted = pickle.loads(pickle.dumps(Emulator(cheap=[(X0, Y0)]).fit(X1, Y1)))
        np.testing.assert_allclose(fitted.predict(toys.QUERY, return_std=True), expected, rtol=1e-9)
        assert not jax.config.jax_enable_x64


def test_a_pipeline_with_named_columns(model):
    cheap, x, query = (pd.DataFrame(x, columns=["mach", "angle"]) for x in (X0, X1, toys.QUERY))
    select = FunctionTransformer(lambda table: table.drop(columns="case"))
    pipeline = make_pipeline(select, Emulator(cheap=[(cheap[["angle", "mach"]], Y0)])).fit(x.assign(case="a"), Y1)
    mean, std = pipeline.predict(query.assign(case="b"), return_std=True)
    toys.assert_alike((mean, std**2), dcjax.predict(model, toys.QUERY))


def test_a_scaler_that_the_cheap_runs_miss_gets_a_warning():
    with pytest.warns(UserWarning, match="Pipeline transforms X"):
        make_pipeline(StandardScaler(), Emulator(cheap=[(X0, Y0)])).fit(X1, Y1)
    with pytest.raises(ValueError, match=r"\[\(x0, y0\)\]"):
        Emulator(cheap=(X0, Y0)).fit(X1, Y1)


@pytest.mark.slow
def test_a_search_in_two_processes_finds_the_cheap_runs_useful():
    search = GridSearchCV(Emulator(), {"cheap": [None, [(X0, Y0)]], "rank": [1, 32]}, cv=2, n_jobs=2).fit(X1, Y1)
    assert (search.best_params_["rank"], len(search.best_estimator_.model_.levels)) == (32, 2)
    assert cross_val_score(search.best_estimator_, X1, Y1, cv=2).mean() == pytest.approx(search.best_score_, abs=1e-3)


def test_the_score_passes_over_masked_cells():
    mask = np.where(np.arange(6) < 4, 1, np.nan)
    fitted, truth = Emulator(cheap=[(X0, Y0 * mask)]).fit(X1, Y1 * mask), toys.field(toys.QUERY)
    expected = r2_score(*(fields[..., :4].reshape(16, -1) for fields in (truth, fitted.predict(toys.QUERY))))
    assert fitted.score(toys.QUERY, truth * mask) == pytest.approx(expected)


def rough(x):
    return np.sin(25 * x[:, :1] + 9 * x[:, 1:] * np.linspace(1, 2, 6))


def test_a_held_out_run_is_scored_without_its_cheap_twin():
    """The cheap runs give a fine run away, and are too few to predict this field between them."""
    interpolating = dcjax.Config(without=["averaging"])  # Ridge regression would take the field for noise.
    fitted = Emulator(cheap=[(X0, rough(X0))], config=interpolating).fit(X1[:5], 1.1 * rough(X1[:5]))
    with pytest.warns(UserWarning, match="optimistic"):
        assert r2_score(1.1 * rough(X1[5:]), fitted.predict(X1[5:])) > 0.99
    unseen = Emulator(cheap=[(own := np.delete(X0, [5, 6, 7], 0), rough(own))]).fit(X1[:5], 1.1 * rough(X1[:5]))
    assert fitted.score(X1[5:], 1.1 * rough(X1[5:])) < 0.5 > unseen.score(X1[5:], 1.1 * rough(X1[5:]))
    assert fitted.score(X1[5:].round(3), 1.1 * rough(X1[5:])) < 0.5
    assert fitted.score(X0, 1.1 * rough(X0)) > 0.99


def test_that_score_is_the_one_that_a_fit_without_the_twins_has():
    found, expected = (
        Emulator(cheap=[(X0[rows], Y0[rows])]).fit(X1[:5], Y1[:5]).score(X1[5:], Y1[5:])
        for rows in (slice(None), np.r_[:5, 8:24])
    )
    assert 1 - found == pytest.approx(1 - expected, rel=0.5)


def test_labelled_runs_are_paired_by_their_labels():
    x, y = (pd.DataFrame(values.reshape(8, -1), list("abcdefgh")) for values in (X1, Y1))
    fitted = Emulator().fit(x, y[::-1])
    np.testing.assert_allclose(fitted.predict(x), y, atol=0.05)
    assert fitted.score(x, y[::-1]) > 0.99


SCALERS = [MinMaxScaler(), MaxAbsScaler(), RobustScaler(), StandardScaler(with_std=False), Normalizer(), PCA()]


@pytest.mark.parametrize("scaler", SCALERS, ids=str)
def test_a_scaler_is_noticed_even_where_it_hardly_changes_the_range(scaler):
    cheap = (X0 - toys.LOW) / np.subtract(toys.HIGH, toys.LOW)
    cheap = cheap if isinstance(scaler, MinMaxScaler | Normalizer) else 2 * cheap - 1
    with pytest.warns(UserWarning, match="Pipeline transforms X"):
        warn_if_rescaled(scaler.fit_transform(cheap[:8]), [cheap])
    warn_if_rescaled(scaler.transform(cheap[:8]), [scaler.transform(cheap)])
    warn_if_rescaled(cheap[:8], [cheap[8:]])
