"""Categories and angles as inputs."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

import dcjax
from dcjax import plot
from dcjax._inputs.box import enclosing_box
from dcjax._inputs.declared import Declared
from dcjax._inputs.pairing import pair_runs
from dcjax._labels.checks import check_data
from dcjax._model.posterior import unstacked
from tests import toys

STIFFNESS = {"steel": 2.8, "brass": 1.3, "nylon": 1.0, "glass": 2.2, "oak": 1.7}
LAWS = {"load": stats.uniform(), "material": list(STIFFNESS)}


def solve(x, bias=0.0):
    x = np.asarray(x, object)
    return toys.field(np.c_[x[:, 0].astype(float), [STIFFNESS[name] for name in x[:, 1]]], bias)


def frame(x):
    return pd.DataFrame(x, columns=list(LAWS)).infer_objects()


QUERY = dcjax.nested_design(runs=[40], distributions=LAWS, seed=5)[0]


@pytest.fixture(scope="module")
def runs():
    """Oak has no fine run."""
    (x,) = dcjax.nested_design(runs=[40], distributions=LAWS)
    top = x[x[:, 1] != "oak"][:12]
    return [frame(x), frame(top)], [solve(x, 0.5), solve(top)]


@pytest.fixture(scope="module")
def materials(runs):
    return dcjax.fit(*runs)


def checked(*xs, **declared):
    return check_data(xs, [np.zeros(len(pd.DataFrame(x))) for x in xs], declared=Declared(**declared))


def test_a_design_has_the_labels_in_their_shares():
    laws = {"a": stats.uniform(2, 1), "mesh": {"tet": 3, "hex": 1}, "fan": [False, True], "gear": [3, 5, 8, 13]}
    cheap, fine = dcjax.nested_design(runs=[32, 8], distributions=laws)
    assert pd.Series(cheap[:, 1]).value_counts().to_dict() == {"tet": 24, "hex": 8}
    assert pd.Series(fine[:, 3]).value_counts().to_dict() == {3: 2, 5: 2, 8: 2, 13: 2}
    assert {type(flag) for flag in cheap[:, 2]} == {bool}
    assert (cheap[:8] == fine).all()
    with pytest.raises(TypeError, match="frozen SciPy"):
        dcjax.nested_design(runs=[4], distributions=[[0, 1], [2, 3]])


@pytest.mark.parametrize(
    ("column", "labels", "codes"),
    [
        (["b", "a", "b", "a"], ("a", "b"), [1, 0, 1, 0]),
        (pd.array(["b", "a", "b", "a"], "string"), ("a", "b"), [1, 0, 1, 0]),
        (np.array([b"b", b"a", b"b", b"a"]), ("a", "b"), [1, 0, 1, 0]),
        (["316", "1", "oak", "1"], ("1", "316", "oak"), [316, 1, 0, 1]),
        ([True, False, False, True], (False, True), [1, 0, 0, 1]),
        (pd.Categorical([7, 2, 7, 2], [7, 5, 2]), (7, 2), [7, 2, 7, 2]),
        (pd.Categorical(["low", "high", "low", "high"], ["low", "high"]), ("low", "high"), [0, 1, 0, 1]),
    ],
)
@pytest.mark.parametrize("table", [dict, pd.DataFrame, lambda columns: pd.DataFrame(columns).to_dict("records")])
def test_a_column_shows_that_it_is_a_category(column, labels, codes, table):
    x = table({"a": [0.1, 0.5, 0.3, 0.9], "m": column})
    if isinstance(x, list) and isinstance(column, pd.Categorical):
        x = pd.DataFrame(x).astype({"m": column.dtype})
    data = checked(x)
    assert data.inputs.kinds[0] is None
    assert data.inputs.kinds[1].labels == labels
    np.testing.assert_array_equal(data.xs[0], np.c_[[0.1, 0.5, 0.3, 0.9], codes])


def test_levels_share_their_labels_in_any_order_of_the_columns():
    data = checked({"a": [0.1, 0.2, 0.3], "m": ["y", "z", "y"]}, pd.DataFrame({"m": ["x"], "a": [0.2]}))
    assert data.inputs.kinds[1].labels == ("x", "y", "z")
    assert data.xs[1].tolist() == [[0.2, 0]]


@pytest.mark.parametrize(
    ("x", "declared", "message"),
    [
        ({"a": [0.1, "crash", 0.3]}, {}, r"'crash' in run 1, input 'a'; convert"),
        (np.array([[0.1, "x"], [0.1, "y"], [0.1, "x"]]), {}, "dtype=object"),
        ({"a": ["0,5", "0,5", "1,5"]}, {}, "'0,5' in run 0"),
        ({"a": [1, 2, 3], "file": ["p.vtk", "q.vtk", "r.vtk"]}, {}, "nearly every run of input 'file'"),
        ({"a": [1, 2, 3, 4], "m": ["p", None, "q", "p"]}, {}, "run 1, input 'm'"),
        ({"a": [1, 2, 3]}, {"categorical": ["b"]}, r"categorical has the unknown input 'b'.*\['a'\]"),
        ({"a": [1, 2, 3]}, {"periods": {"a": 0}}, "positive number"),
        ({"a": [1, 2, 3]}, {"periods": [360]}, "pass a dict"),
        ({"a": [1, 2, 3]}, {"periods": {0: 360}, "categorical": 0}, "in both"),
    ],
)
def test_what_is_no_category_or_angle_is_refused(x, declared, message):
    with pytest.raises((TypeError, ValueError), match=message):
        checked(x, **declared)


def test_the_places_follow_the_hidden_property_and_all_levels_share_them(materials):
    each = [one.kernel.input_map.places[0] for level in materials.levels for one in unstacked(level.posterior.kernels)]
    for places in each:
        np.testing.assert_allclose(places[:, :2], each[0], atol=1e-9)
    truth = [[STIFFNESS[label]] for label in materials.categories["material"]]
    assert stats.spearmanr(pdist(each[0]), pdist(truth))[0] > 0.7


def test_a_label_with_cheap_runs_only_gets_a_fine_field_with_honest_bars(materials):
    oak = QUERY[:, 1] == "oak"
    for rows in (oak, ~oak):
        prediction, truth = dcjax.predict(materials, QUERY[rows]), solve(QUERY[rows])
        error, inside = toys.judged(prediction, truth)
        assert error < 0.1 * toys.judged((solve(QUERY[rows], 0.5), prediction.var), truth)[0]
        assert inside > 0.9
    assert toys.width(dcjax.predict(materials, QUERY[~oak]), solve(QUERY[~oak])) < 6
    # Oak's bars must allow for an effect of its own, which this solver lacks. So the cheap runs' error limits them.
    cheap_error = np.sqrt(np.mean((solve(QUERY[oak], 0.5) - solve(QUERY[oak])) ** 2))
    assert np.sqrt(dcjax.predict(materials, QUERY[oak]).var.mean()) < 0.012 * cheap_error


def test_labels_and_codes_give_one_prediction_in_every_form(materials):
    expected, code = dcjax.predict_mean(materials, frame(QUERY)[:1])[0], materials.categories["material"][QUERY[0, 1]]
    load, label = QUERY[0]
    for x in ([load, label], {"material": label, "load": load}, frame(QUERY).iloc[0], np.array([load, code])):
        np.testing.assert_allclose(dcjax.predict_mean(materials, x), expected, atol=1e-12)
    traced = jax.jit(lambda load, code: dcjax.predict_mean(materials, {"load": load, "material": code}))
    np.testing.assert_allclose(traced(load, code), expected, atol=1e-9)
    assert np.isnan(traced(load, 0.5)).all()


@pytest.mark.parametrize("unknown", ["lead", 0.5, 5])
def test_an_unknown_label_is_an_error_that_lists_the_known_ones(materials, unknown):
    with pytest.raises(ValueError, match=rf"unknown category {unknown!r}; pass one of 'brass', 'glass', .*'steel'"):
        dcjax.predict(materials, {"load": 0.5, "material": unknown})


def test_a_file_and_an_xarray_keep_the_labels(materials, tmp_path):
    dcjax.save(materials, tmp_path / "model.npz")
    loaded = dcjax.load(tmp_path / "model.npz")
    prediction = dcjax.predict(loaded, QUERY)
    np.testing.assert_array_equal(prediction.mean, dcjax.predict(materials, QUERY).mean)
    assert dcjax.to_xarray(loaded, prediction, QUERY).material.values.tolist() == QUERY[:, 1].tolist()


@pytest.mark.slow
def test_learned_places_beat_a_column_for_each_label():
    """Twelve labels have three runs each."""
    ratios = []
    for seed in range(3):
        x = dcjax.nested_design(runs=[136], seed=seed, distributions=[stats.uniform(), range(12)])[0]
        y = toys.field(np.c_[x[:, 0], np.random.default_rng(seed).uniform(1, 3, 12)[x[:, 1].astype(int)]])
        tables = {1: x, None: np.c_[x[:, 0], x[:, 1:] == np.arange(12)]}
        found, by_hand = (
            toys.judged(dcjax.predict(dcjax.fit([one[:36]], [y[:36]], categorical=marked), one[36:]), y[36:])[0]
            for marked, one in tables.items()
        )
        ratios.append(found / by_hand)
    assert stats.gmean(ratios) < 0.5


@pytest.mark.slow
def test_a_refit_takes_a_new_label_and_keeps_the_codes(runs):
    xs, ys = runs
    kept = [(x.material != "brass").to_numpy() for x in xs]
    earlier = dcjax.fit(*([one[rows] for one, rows in zip(part, kept, strict=True)] for part in runs))
    model = dcjax.refit(earlier, xs, ys)
    assert model.categories["material"] == earlier.categories["material"] | {"brass": 4}
    assert toys.judged(dcjax.predict(model, QUERY), solve(QUERY))[0] < 0.02
    doubled = jax.jit(lambda ys: dcjax.predict_mean(dcjax.refit(model, xs, ys), QUERY))([2 * y for y in ys])
    np.testing.assert_allclose(doubled, 2 * solve(QUERY), atol=0.1)
    assert dcjax.leave_one_out(model, xs, ys, folds=2).rmse < 0.1


@pytest.mark.slow
def test_sobol_indices_count_a_category_as_one_input(materials):
    fields = np.array([solve([[load, name] for load in (np.arange(200) + 0.5) / 200]) for name in ("steel", "nylon")])
    exact = [fields.mean(other).var(0).sum() / fields.var((0, 1)).sum() for other in (0, 1)]
    laws = LAWS | {"material": ["steel", "nylon"]}
    for found in (
        dcjax.sobol_indices(materials, distributions=laws),
        dcjax.sobol_indices(materials, [0, ["steel", "nylon"]], [1, None]),
    ):
        np.testing.assert_allclose(found.overall_first, exact, atol=0.03)
    assert "material is a category with 5 labels. The top level has no run of ['oak']" in dcjax.summary(materials)
    with pytest.raises(ValueError, match="no categories"):
        dcjax.sobol_indices(materials, distributions=LAWS | {"material": stats.uniform(0, 4)})


@pytest.mark.slow
def test_decisions_come_back_with_labels(materials):
    wanted = solve([[0.37, "glass"]])[0]

    def distance(field, x):
        return jnp.sum((field - wanted) ** 2)

    best = dcjax.optimum(materials, minimize=distance, low={"load": 0}, high={"load": 1})
    assert best.x.tolist() == [pytest.approx(0.37, abs=0.005), "glass"]
    others = dcjax.optimum(materials, minimize=distance, low=[0, ["steel", "nylon"]], high=[1, None])
    assert set(others.candidates[:, 1]) == {"steel", "nylon"}
    suggestion = dcjax.suggest(materials, frame(QUERY), [1, 2])
    assert (suggestion.level, suggestion.x[1]) == (1, "oak")
    assert {label.get_text() for label in plot.search(best)[1].get_xticklabels()} == set(STIFFNESS)
    plt.close("all")


@pytest.mark.slow
def test_calibration_weighs_the_labels_as_quadrature_does(materials):
    readings, noise, prior = solve([[0.37, "glass"]])[0], 0.8, dict(zip(STIFFNESS, [3, 1, 1, 1, 2], strict=True))
    found = dcjax.calibrate(materials, readings, noise, distributions=LAWS | {"material": prior})
    masses = []
    for name, share in prior.items():
        fields = solve([[load, name] for load in np.linspace(0, 1, 400)])
        masses.append(share * np.exp(-((fields - readings) ** 2).sum((1, 2)) / (2 * noise**2)).mean())
    shares = [np.mean(found.draws[:, 1] == name) for name in prior]
    assert max(shares) < 0.8
    np.testing.assert_allclose(shares, masses / np.sum(masses), atol=0.06)
    assert plot.pairs(found)[1, 1].get_ylabel() == "probability"
    plt.close("all")


def compass(x):
    turn = np.radians(x[:, 0])
    return toys.field(np.c_[0.5 + 0.4 * np.sin(turn), 2 + np.cos(turn - 1)])


def test_an_angle_is_periodic_and_never_outside_the_design():
    """No run lies near zero, which only the way round can reach. A warning would be an error."""
    x, query = np.linspace(25, 340, 20)[:, None], np.array([[0.0], [360], [-720], [350], [-10], [10]])
    prediction = dcjax.predict(dcjax.fit([x], [compass(x)], periods={0: 360}), query)
    for part in prediction:
        np.testing.assert_allclose(part[np.array([1, 2, 4])], part[np.array([0, 0, 3])], rtol=1e-6)
    error, inside = toys.judged(prediction, compass(query))
    assert error < 0.02
    assert inside > 0.9
    assert toys.width(prediction, compass(query)) < 20


@pytest.mark.parametrize("angles", [[0, 90, 200, 360], [-3, 0, 4, 357]])
def test_runs_a_turn_apart_are_one_run_at_any_spread(angles):
    x = np.c_[angles, [1, 2, 3, 1]].astype(float)
    data = checked(x, x[:1] + [720, 0], periods={0: 360})
    box = enclosing_box(data.xs, names=data.inputs)
    cheap, fine = pair_runs(data.xs, box)
    assert len(cheap.x) == 3
    assert fine.pairs[0].tolist() == [cheap.group[0]] == [cheap.group[3]]
    assert np.ptp(cheap.x[:, 1:], axis=0).max() > 1
    np.testing.assert_allclose((box.unstandardise(box.standardise(x)) - x + 1) % 360, 1)


@pytest.mark.slow
def test_a_search_for_an_angle_may_cross_zero():
    x = np.arange(0.0, 360, 18)[:, None]
    model, wanted = dcjax.fit([x], [compass(x)], periods={0: 360}), compass(np.array([[5.0]]))[0]
    best = dcjax.optimum(model, minimize=lambda field, x: jnp.sum((field - wanted) ** 2), low=[340], high=[30])
    assert best.x[0] % 360 == pytest.approx(5, abs=0.1)
