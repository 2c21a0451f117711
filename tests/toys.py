"""A family of cheap closed-form simulators, and helpers to judge a model of them."""

import subprocess
import sys
from pathlib import Path

import numpy as np

import dcjax

ROOT = Path(__file__).parent.parent
LOW, HIGH = [0.0, 1.0], [1.0, 3.0]
SHAPE = (5, 6)
QUERY = np.random.default_rng(7).uniform(LOW, HIGH, (16, 2))


def at_points(x, s, t, bias=0.0):
    """The field at positions (s, t) in the unit square. A coarser simulator has a larger bias."""
    a, b = (np.asarray(x, float)[:, i].reshape(-1, *[1] * np.ndim(s + t)) for i in range(2))
    exact = np.sin(4 * a + b * s) * np.exp(-t * a) + np.cos(2 * b) * t
    return (1 - 0.3 * bias) * exact + bias * (0.3 * a * s + 0.1 * b * t**2)


def field(x, bias=0.0, shape=SHAPE):
    return at_points(x, np.linspace(0, 1, shape[0])[:, None], np.linspace(0, 1, shape[1]), bias)


def lagging(x):
    """A cheap field that is displaced along its first axis, which calls for a local link."""
    return at_points(x, np.linspace(0, 1, SHAPE[0])[:, None] - 0.15, np.linspace(0, 1, SHAPE[1]))


def runs(*counts, seed=0):
    xs = dcjax.nested_design(LOW, HIGH, counts, seed)
    return xs, [field(x, 1 - (f + 1) / len(xs)) for f, x in enumerate(xs)]


def front(x, s, lag=0.0, width=0.015):
    """A front that crosses half of the unit interval, with a height of its own. It is never negative."""
    a, b = (np.asarray(x, float)[:, i].reshape(-1, *[1] * np.ndim(s)) for i in range(2))
    return (0.5 + 0.25 * b) * (1 - np.tanh((s - 0.25 - 0.4 * a - 0.05 * a * b - lag) / width)) / 2


def front_runs(*counts, cells=(48, 120), seed=0):
    xs = dcjax.nested_design(LOW, HIGH, counts, seed)
    return xs, [front(xs[0], np.linspace(0, 1, cells[0]), 0.02, 0.03), front(xs[1], np.linspace(0, 1, cells[1]))]


def error(model, truth=None, **options):
    truth = field(QUERY) if truth is None else truth
    return float(np.sqrt(np.nanmean((np.asarray(dcjax.predict_mean(model, QUERY, **options)) - truth) ** 2)))


def judged(prediction, truth=None, cells=...):
    """The RMSE over the truth's spread between inputs, and the share of true values inside the 95% intervals."""
    truth = field(QUERY) if truth is None else truth
    mean, var, truth = (np.asarray(part, float)[:, cells] for part in (*prediction, truth))
    return np.sqrt(np.mean((mean - truth) ** 2) / truth.var(0).mean()), np.mean(abs(mean - truth) <= 1.96 * var**0.5)


def width(prediction, truth=None, cells=...):
    """The predicted RMS error over the real one. Huge bars cover everything, so a check of coverage limits this too.

    An error at the level of rounding counts as 1e-8 of the truth's spread between inputs.
    """
    truth = field(QUERY) if truth is None else truth
    mean, var, truth = (np.asarray(part, float)[:, cells] for part in (*prediction, truth))
    return np.sqrt(var.mean() / max(np.mean((mean - truth) ** 2), 1e-16 * truth.var(0).mean()))


def as_normal(low, high):
    """The mean and variance of the normal distribution that has this 95% interval."""
    return (low + high) / 2, ((high - low) / (2 * 1.96)) ** 2


def assert_alike(found, expected, cells=...):
    """Two predictions agree to within a small part of their error bars, since rounding can move an optimiser."""
    (mean, var), (expected_mean, expected_var) = ([np.asarray(part)[:, cells] for part in p] for p in (found, expected))
    assert np.mean((mean - expected_mean) ** 2) < 0.01 * expected_var.mean()
    assert 0.8 < var.mean() / expected_var.mean() < 1.25


def python(*arguments, cwd=ROOT, env=None):
    """The output of a new Python process, which must succeed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=cwd, env=env, capture_output=True, text=True, timeout=1200
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
