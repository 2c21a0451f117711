"""Runs that lack some values count where they have them, and runs that look failed are named."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import dcjax
from dcjax import simulators
from dcjax._fields import blocks
from tests import toys

LATE = np.broadcast_to(np.arange(6) >= 4, toys.SHAPE)


def stopped(y, runs):
    """These runs stop before the last two steps."""
    return np.where(np.isin(np.arange(len(y)), runs)[:, None, None] & LATE, np.nan, y)


def fitted_with_gaps(xs, ys, config=None, match="gaps"):
    with pytest.warns(UserWarning, match=match) as caught:
        model = dcjax.fit(xs, ys, config)
    assert len(caught) == 1
    return model


@pytest.mark.slow
def test_runs_that_stop_early_are_better_kept_than_dropped(data, model, precision):
    (xs, ys), short = data, [1, 2, 4, 6]
    gappy = [stopped(ys[0], range(10, 16)), stopped(ys[1], short)]
    share = r"level 0 lacks 8.33% .* 6 of 24 runs.*level 1 lacks 16.7% .* 4 of 8 runs"
    found = dcjax.predict(fitted_with_gaps(xs, gappy, match=share), toys.QUERY)
    whole = [~np.isnan(y).any((1, 2)) for y in gappy]
    dropped = dcjax.fit(*([a[rows] for a, rows in zip(part, whole, strict=True)] for part in data))
    assert toys.judged(found, cells=~LATE)[0] < toys.judged(dcjax.predict(dropped, toys.QUERY), cells=~LATE)[0]
    assert toys.judged(found, cells=~LATE)[1] > 0.9
    assert toys.judged(found, cells=LATE)[1] > 0.9
    assert toys.width(found, cells=~LATE) < 4
    assert toys.width(found, cells=LATE) < 5


def test_the_bars_widen_where_values_are_missing(data, model):
    xs, ys = data
    gappy = fitted_with_gaps(xs, [ys[0], stopped(ys[1], [1, 2, 4, 6])])
    widening = np.asarray(dcjax.predict(gappy, toys.QUERY).std.mean(0) / dcjax.predict(model, toys.QUERY).std.mean(0))
    assert widening[LATE].min() > max(1.2, np.median(widening[~LATE]))


@pytest.mark.slow
@pytest.mark.parametrize("config", [dcjax.Config(), dcjax.Config.paper(8)], ids=["default", "paper"])
def test_every_run_of_the_heat_equation_lacks_scattered_cells(config):
    xs, (x,) = (dcjax.nested_design(*simulators.HEAT_BOUNDS, *design) for design in (([64, 8], 0), ([16], 1)))
    *ys, truth = (np.asarray(simulators.heat(*run, 10)) for run in ((xs[0], 16), (xs[1], 32), (x, 32)))
    rng = np.random.default_rng(0)
    gappy = fitted_with_gaps(xs, [np.where(rng.random(y.shape) < 0.1, np.nan, y) for y in ys], config)
    # Filled values are too rough for a local link, so the whole runs are fitted without one too.
    whole = dcjax.fit(xs, ys, replace(config, without=[*config.without, "local"]))
    found, clean = (toys.judged(dcjax.predict(one, x), truth) for one in (gappy, whole))
    assert found[0] < 3 * clean[0]
    assert found[1] > min(0.9, clean[1])
    assert toys.width(dcjax.predict(gappy, x), truth) < 4


def test_gaps_on_another_mesh_and_in_a_design_that_is_not_nested(data):
    xs = [data[0][0], toys.runs(8, seed=5)[0][0]]
    coarse = toys.field(xs[0], 0.5, (4, 5))
    coarse[::3, :, -2:] = np.nan
    model = fitted_with_gaps(xs, [coarse, stopped(toys.field(xs[1]), [0, 5])])
    error, inside = toys.judged(dcjax.predict(model, toys.QUERY))
    assert error < 0.1
    assert inside > 0.9
    assert toys.width(dcjax.predict(model, toys.QUERY)) < 8


def test_gaps_are_filled_alike_in_blocks_from_disk(data, tmp_path, monkeypatch):
    xs, ys = data[0], [stopped(data[1][0], [3, 20]), stopped(data[1][1], [2, 3])]
    expected = dcjax.predict(fitted_with_gaps(xs, ys), toys.QUERY)
    monkeypatch.setattr(blocks, "DISK_BLOCK_BYTES", 1)
    monkeypatch.setattr(blocks, "LEAST_BLOCK_CELLS", 6)
    with h5py.File(tmp_path / "runs.h5", "w") as file:
        stored = [file.create_dataset(str(f), data=y) for f, y in enumerate(ys)]
        toys.assert_alike(dcjax.predict(fitted_with_gaps(xs, stored), toys.QUERY), expected)


def test_leaving_out_a_run_with_gaps_judges_the_values_that_it_has(data):
    xs, ys = data[0], [data[1][0], stopped(data[1][1], [2, 3])]
    check = dcjax.leave_one_out(fitted_with_gaps(xs, ys), xs, ys, folds=2)
    assert check.rmse == pytest.approx(np.sqrt(np.nanmean((check.mean - ys[1]) ** 2)))
    assert np.isfinite(check.mean).all()


FAILURES = {
    "zeros": lambda y: 0 * y,
    "-9999": lambda y: 0 * y - 9999,
    "-9999 from some step on": lambda y: np.where(LATE, -9999, y),
    "netCDF's fill value": lambda y: 0 * y + 9.96921e36,
    "its initial value": lambda y: 0 * y + 293.15,
    "diverged": lambda y: 1e9 * y,
}


@pytest.mark.slow
@pytest.mark.parametrize("failure", FAILURES.values(), ids=FAILURES)
@pytest.mark.parametrize(("level", "run"), [(0, 17), (0, 2), (1, 5)])
def test_a_failed_run_is_named(data, failure, level, run):
    xs, ys = data[0], [y.copy() for y in data[1]]
    ys[level][run] = failure(ys[level][run])
    with pytest.warns(UserWarning, match=f"^level {level}, run {run} may have failed") as caught:
        dcjax.fit(xs, ys, dcjax.Config(rank=2, max_iterations=1))
    assert len(caught) == 1


def test_several_failed_runs_do_not_hide_each_other(data):
    xs, ys = data
    failed = np.where(np.isin(np.arange(24), [9, 14, 19])[:, None, None], 0, ys[0])
    with pytest.warns(UserWarning, match="level 0, run 9, run 14, run 19 may"):
        dcjax.fit(xs, [failed, ys[1]])


S = np.linspace(0, 1, 30)
SOUND = {
    "a moving shock": lambda a, b: 1.0 * (a > S) * b,
    "a flame that goes out": lambda a, b: (a > 0.3) * (b + np.sin(3 * S)),
    "a quantity cut off at zero": lambda a, b: np.maximum(np.sin(4 * a + b * S) - 0.5, 0),
    "no response to no load": lambda a, b: np.sin(25 * a * (1 + S)),
    "a resonance": lambda a, b: 1 / ((a - S) ** 2 + 1e-4 * b),
    "growth over many decades": lambda a, b: np.exp(25 * a * S),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("simulate", SOUND.values(), ids=SOUND)
def test_sound_runs_get_no_warning(simulate):
    for seed in range(3):
        xs = toys.runs(24, 8, seed=seed)[0]
        xs[0][0, 0] = xs[1][0, 0] = 0
        ys = [simulate(*x.T[:, :, None]) * gain for x, gain in zip(xs, (0.9, 1), strict=True)]
        assert dcjax.fit(xs, ys, dcjax.Config(rank=2, max_iterations=1)).levels[1].diagnostics.runs == 8
