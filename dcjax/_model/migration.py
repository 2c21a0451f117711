"""Reads files of versions 1 to 3, which name their arrays by tables and pack each kernel into one vector."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from dcjax._decode.basis import Basis
from dcjax._decode.patterns import Frame, Layer, Noise
from dcjax._decode.readout import Readout
from dcjax._fields.transform import IDENTITY, Transform
from dcjax._inputs.box import Box
from dcjax._meshes.charts import Chart
from dcjax._meshes.grids import Axis, Line
from dcjax._model.composing import aligned_model, linear_model
from dcjax._model.model import Diagnostics, Ending, Level, LocalLink, Model, Part, Plan, planned_rank, with_plain
from dcjax._model.old_schema import Read, first_schema, schema_in
from dcjax._model.posterior import Posterior, cross_covariance, stacked_by_structure, without_weightless
from dcjax._process.candidates import candidates_for
from dcjax._process.forms import Axes, Candidate, Form, direction_count, even_shares
from dcjax._process.input_maps import Bend, Directions, Mapped
from dcjax._process.kernel import NoisyKernel
from dcjax._process.priors import OFF, kernel_and_prior
from dcjax._process.terms import SMOOTHEST, Matern, PaperKernel, Trend
from dcjax._runtime.compiling import through_xla
from dcjax._runtime.devices import eagerly
from dcjax.config import Config, ranks_for
from dcjax.kernels import Sum

# Of each family number.
SMOOTHNESS = (SMOOTHEST, 2.5, 1.5)
# These versions allowed for this many effective hyperparameters, and weighed a local link by this power of its error.
FREEDOM, WEIGHT_POWER = 4.0, 6


def _within(read: Read, prefix: str) -> Read:
    return lambda name: read(prefix + name)


def _kernel(theta: np.ndarray, active: np.ndarray, smoothness: float, reach: float, axes: Axes, config: Config) -> Any:
    """`theta` holds log precisions, inverse tanh bends, log slopes, and the log amplitude, constant and noise."""
    width = axes.points.shape[1]
    precision, bend, slope, last = np.split(np.where(active > 0, theta, OFF), np.cumsum([width, axes.inputs, width]))
    kernel: Any = Matern(precision, last[0], np.array(smoothness))
    if {"trend", "averaging"} <= set(config.without) and smoothness == SMOOTHEST:
        kernel = PaperKernel(precision, last[0], axes.inputs)
    if count := direction_count(axes, config):
        widened = replace(kernel, log_precision=np.r_[precision, np.full(count, OFF, precision.dtype)])
        kernel = Mapped(Directions(np.zeros((count, axes.inputs), precision.dtype)), widened)
    if "bend" not in config.without:
        kernel = Mapped(Bend(bend, np.array(reach)), kernel)
    if "trend" not in config.without:
        kernel = Sum(kernel, Trend(slope, last[1]))
    return NoisyKernel(kernel, last[2])


def _posterior(entry: dict[str, Any], read: Read, first: bool, double: bool, inputs: int, config: Config) -> Posterior:
    index, axes = np.array(entry["owner"]), Axes(read("points"), even_shares(inputs))
    candidates, pairs = candidates_for(config, axes.features > 0, former=True), []
    if first and "averaging" not in config.without:  # It had other candidates, which `refit` trains afresh.
        candidates = [Candidate(f"former {c}", Form()) for c in range(len(index))]
    for g, (theta, active, family) in enumerate(zip(read("theta"), read("active"), read("matern"), strict=True)):
        # Version 1's bends stopped at the edge of the box.
        kernel = _kernel(theta, active, SMOOTHNESS[int(family)], 1.0 if first else read("reach")[g], axes, config)
        candidate = candidates[np.argwhere(index == g)[0, 0]]
        if candidate.name.startswith("former"):
            uses_features = bool(axes.features and active[inputs])
            candidate = candidate._replace(form=Form(SMOOTHNESS[int(family)], uses_features, uses_features))
        pairs.append((kernel, kernel_and_prior(candidate.described(axes, config), "priors" in config.without)[1]))
    kernels, priors = zip(*stacked_by_structure(pairs), strict=True)
    named = {"whitener": "whiten", "inducing_std": "slack", "variance_scale": "spread", "weights": "weight"}
    named |= {"noise": "noise", "alpha": "alpha", "targets": "alpha" if first else "targets"}
    arrays = {field: read(name) for field, name in named.items()}
    arrays |= {"local_scales": np.ones(len(axes.points)), "freedom": np.full(len(pairs), FREEDOM)}
    arrays |= {"variances": np.zeros_like(arrays["noise"])}  # Only local scales that differ need them.
    arrays |= {"candidates": tuple(one.name for one in candidates), "kernel_index": tuple(map(tuple, entry["owner"]))}
    return without_weightless(Posterior(axes.points, kernels, priors, double=double, **arrays))


def _linear(header: dict[str, Any], read: Read, first: bool) -> Model:
    def later(name: str, like: Any) -> Any:
        """An array that version 1 lacks."""
        return np.zeros_like(like) if first else read(name)

    config, levels, layers, ranks, parents = Config(**header["config"]), [], [], [], []
    box = Box(later("knee", read("centre")), read("centre"), read("radius"), tuple(header["varying"]))
    if {part.shape for part in (box.knee, box.centre, box.radius)} != {(header["inputs"],)}:
        raise ValueError("knee, centre or radius has the wrong shape")
    double = read("level0.alpha").dtype == np.float64 if first else bool(header["double"])
    for f, (entry, wanted) in enumerate(zip(header["levels"], ranks_for(config, len(header["levels"])), strict=True)):
        own = _within(read, f"level{f}.")
        posterior, rho = _posterior(entry, own, first, double, len(box.varying), config), own("scales")
        deviation, weight = (later(f"level{f}.local_{name}", 0.0) for name in ("deviation", "weight"))
        local = LocalLink(deviation, weight, np.array(abs(1 / weight - 1) ** (1 / WEIGHT_POWER) if weight > 0 else 1.0))
        diagnostics = Diagnostics(*map(own, ("runs", "rank", "kept", "error")))
        covariance = later(f"level{f}.scale_covariance", np.diag(rho))
        levels.append(Level(posterior, own("feed"), rho, covariance, local, diagnostics))
        noise = Noise(*map(own, ("noise_modes", "noise_std", "noise_trend"))) if entry.get("noise_modes") else None
        layers.append(Layer(own("offset"), own("gain"), own("dropped"), own("unseen"), noise))
        ranks.append(planned_rank(posterior.rank, int(diagnostics.runs), wanted))
        parents.append(tuple((own("parents") > 0).tolist()))
    frames = []
    for f in range(header["frames"]):
        vectors, modes, scatter, weights = map(_within(read, f"frame{f}."), ("basis", "shapes", "scatter", "metric"))
        frames.append(Frame(vectors, modes, scatter, later(f"frame{f}.lost", scatter), weights))
    schema, transform = (first_schema if first else schema_in)(header, read), Transform(**header.get("transform", {}))
    choices = len(frames) == 1, bool(header.get("crowded")), bool(levels[-1].local.weight > 0)
    part = Part(tuple(levels), Plan(config, schema, tuple(ranks), tuple(parents), *choices, transform))
    ending = Ending(read("loss"), read("steps"), read("success"))
    return linear_model(part, Basis(tuple(layers), tuple(frames), schema.one_mesh), box, ending)


def _aligned(plain: Model, entry: dict[str, Any], read: Read) -> Model:
    shapes, motion = (_linear(entry[part], _within(read, f"{part}."), False) for part in ("shapes", "motion"))
    lifted, grids = (tuple(tuple(Line(*line) for line in grid) for grid in entry[key]) for key in ("lifted", "aligned"))
    meshes = tuple(
        replace(mesh, axes=tuple(read(f"chart{f}.axis{a}") for a in range(len(mesh.sizes))))
        for f, mesh in enumerate(plain.plan.schema.meshes)
    )
    places, held = (tuple(read(f"chart{f}.{name}") for f in range(len(meshes))) for name in ("places", "held"))
    chart = Chart(tuple(Axis(**axis) for axis in entry["axes"]), meshes, lifted)
    warp = {"places": places, "held": held, "chart": chart, "grids": grids, "cubature": False}
    mixture = {"weight": read("aligned_weight"), "plain_rmse": read("plain_error"), "alone": bool(entry["alone"])}
    return aligned_model(plain, shapes, motion, warp, mixture)


def migrated(header: dict[str, Any], read: Read) -> Model:
    """The model. That of a version 1 file still needs `with_targets`."""
    model = _linear(header, read, first=header["version"] == 1)
    if header.get("alignment"):
        model = _aligned(model, header["alignment"], read)
    if "readout" not in header:
        return model
    decoder = Readout(model.decoder, read("readout"), 0 if header["one_mesh"] else len(model.levels) - 1)
    return with_plain(replace(model, decoder=decoder), plan=replace(model.plan, transform=IDENTITY))


def _targets(posterior: Posterior) -> Float[np.ndarray, "candidates rank n"]:
    """(K + noise) alpha. Only float64 can undo the weights, whichever precision JAX is in."""
    with jax.enable_x64(True), eagerly():
        matrices = through_xla(cross_covariance, posterior, posterior.points, small=True)
    index = np.asarray(posterior.kernel_index)
    noise = posterior.noise[index]
    return ((matrices[index] @ posterior.alpha[..., None])[..., 0] + noise * posterior.alpha) * (noise > 0)


def with_targets(model: Model) -> Model:
    """Version 1 did not keep them."""
    levels = (replace(one, posterior=replace(one.posterior, targets=_targets(one.posterior))) for one in model.levels)
    return with_plain(model, levels=tuple(levels))
