"""The regressor keeps scikit-learn's conventions, and gives what `dcjax.fit` does."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import dcjax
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
