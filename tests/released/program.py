"""Uses every call, argument and attribute of the first release, 6caea0a. It must keep running as it is."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from matplotlib.tri import Triangulation

import dcjax
from dcjax import baselines, gp, kernels, metrics, plot, respca, simulators

jax.config.update("jax_enable_x64", True)
low, high, key = [0.0, 1.0], [1.0, 3.0], jax.random.key(0)
s, t = np.linspace(0, 1, 5), np.linspace(0, 1, 6)


def simulate(x, bias=0.0):
    a, b = np.asarray(x).T[:, :, None, None]
    exact = np.sin(4 * a + b * s[:, None]) * np.exp(-t * a) + np.cos(2 * b) * t
    return (1 - 0.3 * bias) * exact + bias * (0.3 * a * s[:, None] + 0.1 * b * t**2)


def near(found, expected, tolerance=0.1):
    assert np.shape(found) == np.shape(expected)
    assert np.sqrt(np.mean((np.asarray(found) - expected) ** 2)) < tolerance


# Fitting.
xs, (x,) = dcjax.nested_design(low=low, high=high, runs=[24, 8], seed=0), dcjax.nested_design(low, high, [16], 1)
ys, truth = [simulate(xs[0], 0.5), simulate(xs[1])], simulate(x)
config = dcjax.Config(rank=32, shared=False, max_iterations=100, sparse_above=1024, inducing=512, without=())
paper = dcjax.Config.paper(rank=3, shared=False, max_iterations=100)
assert (config.rank, config.shared, config.max_iterations, config.without) == (32, False, 100, ())
assert (config.sparse_above, config.inducing) == (1024, 512)
ingredients = ["scale", "whole_field", "trend", "bend", "priors", "averaging", "selection", "calibration", "stand_ins"]
assert set(dcjax.Config(without=ingredients).without) >= set(ingredients)
described = {"coords": [(s, t), (s, t)], "quantities": None}
model = dcjax.fit(xs=xs, ys=ys, config=config, optimizer=None, **described)
assert isinstance(model, dcjax.Model)
assert (model.config, bool(model.converged), model.left_out) == (config, True, ())
assert np.isfinite(model.loss)
assert model.iterations > 0
assert "angle" in dcjax.summary(model=model, names=["speed", "angle"])
for other in (
    dcjax.fit(xs, ys, paper, quantities=0, optimizer=optax.adam(0.01)),
    dcjax.fit_traceable(xs=xs, ys=ys, config=paper, optimizer=None),
    dcjax.refit(model=model, xs=xs, ys=ys, train=True, **described),
):
    near(dcjax.predict_mean(other, x), truth, 0.2)
check = dcjax.leave_one_out(model=model, xs=xs, ys=ys, folds=2, **described)
assert check._fields[:5] == dcjax.Validation(*check[:5])._fields == ("mean", "var", "truth", "rmse", "coverage")
near(check.mean, check.truth, 0.3)
dcjax.save(model=model, path="model.npz")
model = dcjax.load(path="model.npz", max_bytes=10**8)

# Predicting.
mean, var = prediction = dcjax.predict(model=model, x=x, key=None, level=-1, known=None, method="monte_carlo", draws=64)
near(mean, truth)
near(dcjax.Prediction(mean=prediction.mean, var=prediction.var).std, np.sqrt(var), 1e-12)
near(dcjax.predict(model, x, key, method="moments").mean, truth)
near(dcjax.predict(model, x, method="mean", known={0: simulate(x, 0.5)}).mean, truth)
near(dcjax.predict_mean(model=model, x=x, level=0, known=None), simulate(x, 0.5))
near(jax.jit(jax.vmap(dcjax.predict_mean, (None, 0)))(model, x), truth)
assert np.isfinite(jax.grad(lambda x: dcjax.predict_mean(model, x).sum())(x)).all()
near(dcjax.variance_by_level(model=model, x=x).sum(0), var, 1e-6)
near(dcjax.sample(model=model, x=x, key=key, n=2)[1], truth)
near(dcjax.sample_function(model=model, key=key)(x), truth)
near(dcjax.predict_mean(dcjax.probe(model=model, cells=[7]), x), truth[:, 1, 1:2])
near(dcjax.predict_mean(dcjax.functional(model=model, weights=np.full((5, 6), 1 / 30)), x), truth.mean((1, 2)))
assert metrics.rmse(mean=mean, truth=truth) < 0.1
assert metrics.mae_field(mean=mean, truth=truth).shape == (5, 6)
assert metrics.coverage(mean=mean, var=var, truth=truth, probability=0.95) > 0.8

# Uncertainty quantification.
spread = dcjax.propagate(model=model, x=x, quantiles=(0.05, 0.95), key=key)
average, total, input_var, emulator_var, quantiles = dcjax.Propagation(**spread._asdict())
near(average, truth.mean(0))
near(total, input_var + emulator_var, 1e-9)
assert quantiles.shape == (2, 5, 6)
indices = dcjax.sobol_indices(model=model, low=low, high=high, samples=256, key=key)
first, total, first_std, total_std, overall_first, overall_total, _, _ = dcjax.SobolIndices(**indices._asdict())
assert first.shape == total.shape == first_std.shape == total_std.shape == (2, 5, 6)
assert overall_first.shape == overall_total.shape == indices.overall_first_std.shape == indices.overall_total_std.shape
fits = dcjax.log_likelihood(model=model, x=x, readings=truth[3].ravel()[::4], noise=0.01, sensors=np.arange(0, 30, 4))
assert fits.argmax() == 3
level, point, gain = dcjax.Suggestion(**dcjax.suggest(model=model, candidates=x, costs=[1, 5], batch=2)._asdict())
assert (level.shape, point.shape, gain.shape) == ((2,), (2, 2), (2,))

# The equations.
a, lengths = xs[1], np.array([0.5, 1.0])
for kernel in (kernels.squared_exponential, kernels.matern52):
    near(np.diag(kernel(a=a, b=a, lengths=lengths, variance=2.0)), np.full(8, 2.0), 1e-6)
near(kernels.linear(a=a, b=a, variances=np.ones(2)), a @ a.T, 1e-9)
parts = (a[:, :1], a[:, 1:])
covariance = kernels.product(a=parts, b=parts, lengths=(lengths[:1], lengths[1:]), variance=1.0) + 1e-6 * np.eye(8)
(factor, jitter), y = gp.cholesky(covariance=covariance), ys[1][:, 0, 0]
near(factor @ factor.T, covariance * (1 + jitter * np.eye(8)), 1e-6)
assert np.isfinite(gp.log_marginal_likelihood(covariance=covariance, y=y))
near(gp.posterior(covariance=covariance, y=y, cross=covariance, prior=np.diag(covariance))[0], y, 1e-3)
centre, basis, scores, dropped = respca.Components(**respca.pca(y=ys[0], rank=8)._asdict())
near(centre + np.tensordot(scores, basis, 1), ys[0], np.sqrt(dropped.mean()) + 1e-9)
assert len(respca.respca(ys=ys, pairs=[np.arange(8)], ranks=(3, 3))) == 2

# Baselines and simulators.
for method in (*baselines.SINGLE_FIDELITY, *baselines.MULTI_FIDELITY):
    rival = baselines.fit(method=method, xs=xs, ys=ys, rank=2)
    assert isinstance(rival, baselines.Baseline)
    near(baselines.predict(model=rival, x=x), truth, 0.7)
for name in ("burgers", "cavity", "heat", "poisson"):
    (inputs,) = dcjax.nested_design(*getattr(simulators, f"{name.upper()}_BOUNDS"), [2])
    assert np.isfinite(getattr(simulators, name)(x=inputs, mesh=8, points=6)).all()

# Pictures.
mesh = Triangulation(*(axis.ravel() for axis in np.meshgrid(t, s)))
plot.field(values=truth[0].ravel(), ax=None, mesh=mesh, index=-1, cmap="viridis")
plot.comparison(truth=truth[0], mean=mean[0], var=var[0], axes=None, mesh=None, index=-1)
plot.slices(values=truth, indices=[0, 1], axes=None, mesh=None)
plot.bases(model=model, level=0, count=2, axes=None, mesh=None, index=-1)
plot.variance_by_level(model=model, x=x[0], axes=None, mesh=None, index=-1)
plot.sensitivity(indices=indices, names=["speed", "angle"], axes=None, total=True, mesh=None, index=-1)
plot.leave_one_out(validation=check, ax=None)
plot.coverage(truth=truth, mean=mean, var=var, ax=None)
assert len(plt.get_fignums()) == 8
print("done")
