"""A linear model as a header and named arrays, and back. The names are the file format, and never change."""

from dataclasses import replace
from math import prod
from operator import index
from typing import Any

import numpy as np

from dcjax._inputs.box import Box
from dcjax._inputs.names import Names
from dcjax._meshes.meshes import Mesh
from dcjax._meshes.placing import with_positions
from dcjax._meshes.schema import Schema
from dcjax._model import legends
from dcjax._model.model import Basis, Diagnostics, Level, LocalLink, Model, Noise, Plan, planned_rank
from dcjax._model.posterior import Posterior
from dcjax._process.kernel import Kernel
from dcjax._runtime.reporting import quietly
from dcjax.config import Config, ranks_for

# Each table takes the name of an array in the file to the attribute that holds it.
BOX = {"knee": "knee", "centre": "centre", "radius": "radius"}
MODEL = {"loss": "loss", "steps": "steps", "success": "success"}
BASIS = {
    "basis": "vectors",
    "shapes": "error_modes",
    "scatter": "error_std",
    "lost": "irreducible_std",
    "metric": "cell_weights",
}
LEVEL = {
    "feed": "feature_map",
    "scales": "rho",
    "scale_covariance": "rho_covariance",
    "gain": "gain",
    "offset": "offset",
    "dropped": "error_floor",
    "unseen": "error_slope",
}
LOCAL = {"local_deviation": "deviation", "local_weight": "weight"}
NOISE = {"noise_modes": "modes", "noise_std": "std", "noise_trend": "trend"}
KERNEL = {"theta": "theta", "active": "active", "matern": "family", "reach": "reach"}
POSTERIOR = {
    "points": "points",
    "whiten": "whitener",
    "noise": "noise",
    "slack": "inducing_std",
    "targets": "targets",
    "alpha": "alpha",
    "spread": "variance_scale",
    "weight": "weights",
}
DIAGNOSTICS = {"runs": "runs", "rank": "rank", "kept": "explained", "error": "loo_rmse"}


def named_arrays(model: Model) -> dict[str, Any]:
    """Every array of a model."""
    parts = [
        ("", BOX, model.box),
        ("", MODEL, model),
        *((f"frame{f}.", BASIS, one) for f, one in enumerate(model.bases)),
    ]
    arrays = {}
    for f, (level, mesh) in enumerate(zip(model.levels, model.plan.schema.meshes, strict=True)):
        holders = level, level.posterior.kernels, level.posterior, level.diagnostics, level.local, level.noise
        tables = zip((LEVEL, KERNEL, POSTERIOR, DIAGNOSTICS, LOCAL, NOISE), holders, strict=True)
        parts += [(f"level{f}.", table, holder) for table, holder in tables if holder is not None]
        arrays[f"level{f}.parents"] = np.array(model.plan.parents[f], level.gain.dtype)
        arrays[f"mesh{f}.quantities"] = mesh.quantities
        arrays |= {f"mesh{f}.axis{a}": axis for a, axis in enumerate(mesh.axes) if axis is not None}
        if legend := model.plan.schema.legends[f]:
            arrays |= legends.named_arrays(legend, f"mesh{f}.")
    return arrays | {
        prefix + name: getattr(holder, attribute)
        for prefix, table, holder in parts
        for name, attribute in table.items()
    }


def _describe_mesh(mesh: Mesh) -> dict[str, Any]:
    dimensions = [0 if axis is None else axis.shape[1] for axis in mesh.axes]
    return {"shape": mesh.shape, "sizes": mesh.sizes, "dimensions": dimensions, "quantities": mesh.quantities.shape}


def describe(model: Model) -> dict[str, Any]:
    """The header's entries from which every array's shape follows."""
    schema = model.plan.schema
    levels = [
        {
            "field": level.offset.shape,
            "points": len(level.posterior.points),
            "features": level.feature_map.shape[1],
            "owner": level.posterior.kernel_index,
            "plain": level.posterior.plain,
            "noise_modes": 0 if level.noise is None else len(level.noise.modes),
            "names": names._asdict(),
            "mesh": _describe_mesh(mesh),
            "legend": legend and legends.describe(legend),
        }
        for level, names, mesh, legend in zip(model.levels, schema.fields, schema.meshes, schema.legends, strict=True)
    ]
    sizes = {"inputs": len(model.box.centre), "frames": len(model.bases), "shapes": model.bases[0].error_modes.shape[1]}
    flags = {
        "double": model.levels[0].posterior.double,
        "one_mesh": schema.one_mesh,
        "view": schema.view,
        "probe_units": schema.probe_units,
        "crowded": model.plan.crowded,
    }
    return {**sizes, **flags, "varying": model.box.varying, "names": schema.inputs._asdict(), "levels": levels}


def _indices(values: Any, name: str, ndim: int) -> np.ndarray:
    array = np.array(values)
    if array.ndim != ndim or array.dtype.kind != "i" or not array.size or array.min() < 0:
        raise ValueError(f"{name} is not a table of indices")
    return array


def shapes_for(header: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    """The shape of every array that a header calls for."""
    inputs, levels, varying = header["inputs"], header["levels"], _indices(header["varying"], "varying", 1)
    if not levels or header["frames"] not in (1, len(levels)) or varying.max() >= inputs:
        raise ValueError("the header contradicts itself")
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(BOX, (inputs,)) | dict.fromkeys(MODEL, ())
    latents = 0
    for f, level in enumerate(levels):
        owner, n, width = _indices(level["owner"], "owner", 2), level["points"], len(varying) + level["features"]
        kernels, rank = len(np.unique(owner)), owner.shape[1]
        if owner.max() >= kernels or n < 1 or (f == 0 and level["features"]):
            raise ValueError(f"level {f} contradicts itself")
        field, theta = (
            tuple(levels[f if header["frames"] > 1 else -1]["field"]),
            (kernels, 2 * width + len(varying) + 3),
        )
        own = {"feed": (latents, level["features"]), "gain": (f + 1,), "offset": field, "unseen": (rank,)}
        own |= {"points": (n, width), "whiten": (kernels, n, n), "matern": (kernels,), "reach": (kernels,)}
        own |= dict.fromkeys(("theta", "active"), theta) | dict.fromkeys(("noise", "slack"), (kernels, n))
        own |= dict.fromkeys(("targets", "alpha"), (*owner.shape, n)) | dict.fromkeys(("spread", "weight"), owner.shape)
        own |= dict.fromkeys(("scales", "parents"), (f,)) | dict.fromkeys(("dropped", *DIAGNOSTICS, *LOCAL), ())
        own["scale_covariance"] = (f, f)
        if level["noise_modes"]:
            own |= zip(NOISE, [(level["noise_modes"], *field), field, (len(varying),)], strict=True)
        shapes |= {f"level{f}.{name}": shape for name, shape in own.items()}
        mesh = level["mesh"]
        shapes[f"mesh{f}.quantities"] = tuple(mesh["quantities"])
        axes = enumerate(zip(mesh["sizes"], mesh["dimensions"], strict=True))
        shapes |= {f"mesh{f}.axis{a}": (size, dimensions) for a, (size, dimensions) in axes if dimensions}
        shapes |= legends.shapes_for(level["legend"], f"mesh{f}.") if level.get("legend") else {}
        latents += rank
        # With one frame, each level overwrites the last, and the top one stands.
        frame = [(latents, *field), (f + 1, header["shapes"], *field), (f + 1, *field), (f + 1, *field), field]
        shapes |= zip((f"frame{min(f, header['frames'] - 1)}.{name}" for name in BASIS), frame, strict=True)
    return shapes


def _names(entry: dict[str, Any]) -> Names:
    labels = tuple(None if own is None else tuple(map(str, own)) for own in entry["labels"])
    return Names(tuple(None if dim is None else str(dim) for dim, _ in zip(entry["dims"], labels, strict=True)), labels)


def _mesh(entry: dict[str, Any], arrays: dict[str, np.ndarray], prefix: str) -> Mesh:
    shape, sizes = tuple(map(index, entry["shape"])), tuple(map(index, entry["sizes"]))
    axes = tuple(arrays.get(f"{prefix}axis{a}") for a in range(len(sizes)))
    mesh = Mesh(shape, sizes, axes, arrays[prefix + "quantities"])
    if prod(sizes) != prod(shape) or not mesh.can_hold(mesh.quantities) or mesh.quantities.min() < 0:
        raise ValueError(f"{prefix[:-1]} contradicts itself")
    return mesh


def _schema(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Schema:
    fields, meshes, found = [], [], []
    for f, level in enumerate(header["levels"]):
        fields.append(_names(level["names"]))
        meshes.append(_mesh(level["mesh"], arrays, f"mesh{f}."))
        entry = level.get("legend")
        found.append(legends.build(entry, arrays, f"mesh{f}.", meshes[f].shape) if entry else None)
    with quietly():
        placed = with_positions(meshes, found)
    meshes = [replace(mesh, parts=own.parts) for mesh, own in zip(meshes, placed, strict=True)]
    flags = bool(header["one_mesh"]), bool(header["view"])
    units = str(header["probe_units"]) if header.get("probe_units") else None
    return Schema(_names(header["names"]), tuple(fields), tuple(meshes), tuple(found), *flags, units)


def build(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Model:
    """The model, from arrays of the right shapes."""

    def take(prefix: str, table: dict[str, str]) -> dict[str, Any]:
        return {attribute: arrays[prefix + name] for name, attribute in table.items()}

    config, levels, ranks, parents = Config(**header["config"]), [], [], []
    for f, (level, wanted) in enumerate(zip(header["levels"], ranks_for(config, len(header["levels"])), strict=True)):
        own, kernels, processes, diagnostics = (
            take(f"level{f}.", table) for table in (LEVEL, KERNEL, POSTERIOR, DIAGNOSTICS)
        )
        flags = {"plain": bool(level["plain"]), "double": bool(header["double"])}
        posterior = Posterior(
            kernels=Kernel(**kernels), kernel_index=tuple(map(tuple, level["owner"])), **flags, **processes
        )
        own["local"] = LocalLink(**take(f"level{f}.", LOCAL))
        own["noise"] = Noise(**take(f"level{f}.", NOISE)) if level["noise_modes"] else None
        levels.append(Level(posterior=posterior, diagnostics=Diagnostics(**diagnostics), **own))
        ranks.append(planned_rank(posterior.rank, int(diagnostics["runs"]), wanted))
        parents.append(tuple((arrays[f"level{f}.parents"] > 0).tolist()))
    bases = tuple(Basis(**take(f"frame{f}.", BASIS)) for f in range(header["frames"]))
    crowded, local = bool(header.get("crowded")), bool(levels[-1].local.weight > 0)
    plan = Plan(config, _schema(header, arrays), tuple(ranks), tuple(parents), len(bases) == 1, crowded, local)
    box = Box(**take("", BOX), varying=tuple(header["varying"]))
    return Model(tuple(levels), bases, box, plan=plan, **take("", MODEL))
