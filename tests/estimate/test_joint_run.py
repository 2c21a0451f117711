"""One L-BFGS-B run does the training, on the public equations."""

import os
from collections import Counter
from dataclasses import replace

import jax
import numpy as np
import pytest

import dcjax
from dcjax import gp, kernels, respca
from dcjax._estimate import training
from dcjax._process import candidates, forms, optimize
from dcjax._process.input_maps import Bend
from dcjax._process.priors import Hyperprior
from dcjax._process.terms import Trend
from dcjax._runtime import compiling
from tests import toys


@pytest.fixture
def fresh_programs():
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.slow
def test_fit_runs_the_public_equations(data, monkeypatch, fresh_programs):
    calls = Counter()

    def watch(module, name):
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *arguments: calls.update([name]) or function(*arguments))

    for name in ("product", "matern", "linear"):
        watch(kernels, name)
    watch(gp, "log_marginal_likelihood")
    watch(respca, "respca")
    dcjax.fit(*data, dcjax.Config.paper(2))
    assert set(calls) == {"product", "log_marginal_likelihood", "respca"}
    dcjax.fit(*data)
    assert {"matern", "linear"} < set(calls)


def test_one_run_trains_all_levels_and_does_much_of_the_work(monkeypatch):
    runs, solver = [], optimize.jaxopt.ScipyBoundedMinimize.run
    monkeypatch.setattr(
        optimize.jaxopt.ScipyBoundedMinimize, "run", lambda *given: runs.append(given[1]) or solver(*given)
    )
    data, config = toys.runs(128, 8), dcjax.Config.paper(3)
    finished = dcjax.fit(*data, config)
    (start,) = runs
    assert [own.shape for own in start.own] == [(3, 4), (3, 7)]
    assert finished.converged
    assert finished.iterations > 3
    assert finished.loss < dcjax.fit(*data, replace(config, max_iterations=1)).loss - 5


def curvatures(model):
    kernels = [level.posterior.kernels for level in model.levels]
    bends = [node for node in jax.tree.leaves(kernels, lambda node: isinstance(node, Bend)) if isinstance(node, Bend)]
    return np.tanh(np.vstack([bend.atanh_curvature for bend in bends]))


def test_a_shared_input_map_has_one_value_for_all_latents_and_levels(monkeypatch):
    """The fields are waves in log(1 + 0.8 u), which only that bend makes even."""
    xs = dcjax.nested_design([-1, -1], [1, 1], [48, 24])
    phases = [5 * np.log1p(0.8 * x[:, :1]) + np.linspace(0, 3, 6) * (1 + x[:, 1:] / 4) for x in xs]
    ys = [np.sin(phases[0]), np.sin(phases[1]) + 0.3 * np.cos(0.7 * phases[1])]
    assert np.ptp(curvatures(dcjax.fit(xs, ys)), axis=0).max() > 0.05
    monkeypatch.setitem(forms.PRIORS, "bend", replace(forms.PRIORS["bend"], shared=True))
    model = dcjax.fit(xs, ys)
    np.testing.assert_allclose(np.ptp(curvatures(model), axis=0), 0, atol=1e-9)
    np.testing.assert_allclose(curvatures(model)[0], [0.8, 0], atol=0.1)
    # A level that is trained alone keeps the value of those that stay.
    grown = dcjax.nested_design([-1, -1], [1, 1], [48, 48])
    again = dcjax.refit(model, grown, [ys[0], np.sin(phases[0]) + 0.3 * np.cos(0.7 * phases[0])])
    assert again.iterations > 0
    np.testing.assert_allclose(curvatures(again) - curvatures(model)[0], 0, atol=1e-9)


def test_shared_leaves_of_different_sizes_are_refused(data, monkeypatch):
    monkeypatch.setitem(forms.PRIORS, "feature slope", replace(forms.PRIORS["feature slope"], shared=True))
    monkeypatch.setitem(forms.PRIORS, "bend", replace(forms.PRIORS["bend"], shared=True))
    with pytest.raises(ValueError, match="the same shared leaves"):
        dcjax.fit(*data)


@pytest.mark.slow
def test_candidates_of_another_structure_are_trained_and_weighed(monkeypatch, tmp_path):
    def plane(axes, config):
        return Trend(Hyperprior(0, 2, -16, 10).on(axes.points.shape[1]), Hyperprior(0, 2, -8, 8))

    monkeypatch.setattr(candidates, "WITHOUT_PARENTS", (candidates.ROUGH, forms.Candidate("plane", plane)))
    (x,), (curved,) = toys.runs(24)
    for y, weight in ((curved, 0), (x @ [[1, 2], [3, -1]], 1)):
        model = dcjax.fit([x], [y], dcjax.Config(without=["trend"]))
        assert model.levels[0].posterior.weights[1, 0] == pytest.approx(weight, abs=0.02)
    dcjax.save(model, tmp_path / "model.npz")
    for one in (dcjax.load(tmp_path / "model.npz"), dcjax.refit(model, [x], [y])):
        np.testing.assert_allclose(
            dcjax.sample_function(one, jax.random.key(0))(toys.QUERY), toys.QUERY @ [[1, 2], [3, -1]], atol=0.01
        )


@pytest.mark.slow
def test_the_accelerators_batches_give_the_same_model_in_few_waits(request, data, monkeypatch):
    if os.environ.get("PJRT_NPROC") != "1":  # With more threads, batched factorisations can deadlock a CPU.
        assert "1 passed" in toys.python("-m", "pytest", request.node.nodeid, env=os.environ | {"PJRT_NPROC": "1"})
        return
    model = dcjax.fit(*data)
    waits, fetch = [], jax.device_get
    for module in (compiling, training):
        monkeypatch.setattr(module, "in_batch", lambda: True)
    monkeypatch.setattr(compiling, "_one_row", lambda *_: pytest.fail("a process went alone"))
    monkeypatch.setattr(jax, "device_get", lambda tree: waits.append(None) or fetch(tree))
    batched = dcjax.fit(*data)
    assert 10 < len(waits) <= 48
    assert batched.loss == pytest.approx(float(model.loss), abs=1)
    toys.assert_alike(*(dcjax.predict(one, toys.QUERY) for one in (batched, model)))
