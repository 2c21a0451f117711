"""The runs of a level, from their files to one xarray on the first one's mesh."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pyvista
import xarray
from jaxtyping import Float, Shaped

from dcjax._adapters.naming import unused
from dcjax._adapters.vtk_cells import body_in
from dcjax._adapters.vtk_files import PLACES, REMEDY, MeshFile, Place, Step, arrays_on
from dcjax._adapters.vtk_matching import OtherMesh, in_order_of
from dcjax._adapters.vtk_places import Places, Sites, averaged, split_by_values
from dcjax._geometry.bodies import Body
from dcjax._labels.matching import match_cells
from dcjax._labels.xarrays import CELLS
from dcjax._meshes.carrying import STILL
from dcjax._runtime.reporting import progress, warn

Time = float | Literal["first", "last"] | None
# The names of the coordinates of the points, and of the cells' centres.
POSITIONS = {"point": ("x", "y", "z"), "cell": ("cell_x", "cell_y", "cell_z")}
# Of the way from a point to its cells. These must not look like the names of positions.
SIDES = ("side_0", "side_1", "side_2")
# The attributes by which `write` knows a time axis that was read from files.
STEPS = {"axis": "T", "source": "dcjax.vtk.read"}


def _place_of(mesh: pyvista.DataSet, name: str, on: Place | None, where: str) -> Place:
    """Whether an array belongs to the points or to the cells."""
    found = [place for place in PLACES if name in arrays_on(mesh, place) and on in (None, place)]
    if not found:
        raise ValueError(
            f"{where} has no {on or 'point or cell'} array {name!r}, only the point arrays {mesh.point_data.keys()} "
            f"and the cell arrays {mesh.cell_data.keys()}; name one of those, or write that run again."
        )
    if len(found) > 1:
        raise ValueError(f"{where} has {name!r} on both its points and its cells; pass on='point' or on='cell'.")
    return found[0]


def _span(times: Sequence[float] | Float[np.ndarray, " steps"]) -> str:
    return f"{len(times)} times from {times[0]:.15g} to {times[-1]:.15g}" if len(times) > 1 else "one step"


def _steps(file: MeshFile, names: Sequence[str], time: Time) -> Iterator[tuple[float, Step]]:
    """The chosen steps, with their times."""
    chosen: Sequence[int] = file.steps
    if isinstance(time, str):
        chosen = [file.steps[0 if time == "first" else -1]]
    elif time is not None:
        chosen = match_cells(file.times[:, None], np.array([[time]])).index.tolist() if len(file.times) else [-1]
        if chosen[0] < 0:
            raise ValueError(
                f"{file.path} has no step at the time {time:.15g}, only {_span(file.times)}; pass one of its times, "
                "'first' or 'last'."
            )
    for index in chosen:
        step, now = file.step(index), file.times[index] if len(file.times) else 0.0
        # Initial conditions, such as OpenFOAM's folder 0, lack the fields that the solver derives.
        if len(chosen) == 1 or now != 0 or set(names) <= set(step.mesh.array_names):
            yield now, step


class _OwnCells(Exception):
    """The runs differ in their meshes or in their time steps."""


def _check_times(times: list[float], wanted: list[float], path: str, first: str) -> None:
    is_steady = len(times) == len(wanted) == 1
    if not is_steady and not match_cells(np.array(times)[:, None], np.array(wanted)[:, None]).in_order:
        ends = np.array([[own[0], own[-1]] for own in (times, wanted)])
        if abs(ends[0] - ends[1]).max() <= STILL * np.ptp(ends):
            raise _OwnCells
        own, other = max(zip(times, wanted, strict=False), key=lambda pair: abs(pair[0] - pair[1]), default=(0, 0))
        odd = f", with {own:.15g} for {other:.15g}" if own != other else ""
        raise ValueError(
            f"{path} has other times than {first}: {_span(times)} in place of {_span(wanted)}{odd}. Write every run "
            "over the same span of time, or choose one step, as with time='last' for a steady case."
        )


def _warn_of_stalled_runs(times: dict[str, Float[np.ndarray, " steps"]]) -> None:
    """Steady runs end at times of their own, but not where they start."""
    starts = {0, *(own[0] for own in times.values() if len(own) > 1)}
    end = max((own[-1] for own in times.values() if len(own)), default=0)
    if stalled := [path for path, own in times.items() if len(own) == 1 and own[0] in starts and own[0] < end]:
        warn(
            f"{len(stalled)} of the runs, such as {stalled[0]}, have only their initial values, and others go on to "
            f"the time {end:.15g}. If one has crashed, {REMEDY}."
        )


def _values(own: Places, name: str, earlier: list[np.ndarray], where: str) -> Shaped[np.ndarray, "places *components"]:
    stored = arrays_on(own.step.mesh, _place_of(own.step.mesh, name, own.place, where))[name]
    if stored.dtype.kind not in "biuf" or earlier and stored.shape[1:] != earlier[0].shape[1:]:
        raise ValueError(
            f"{where} has {name!r} as {stored.dtype} of shape {stored.shape}; write it as numbers, with the same "
            "components in every run."
        )
    return own.values(name)


def _kept(places: Places, fields: dict[str, Shaped[np.ndarray, "runs steps places *components"]]) -> Sites:
    """One entry for the copies that partitions make of a place."""
    if not places.partitioned:
        return Sites(*[np.arange(len(places.rows))] * 2)
    return split_by_values(places.sites, [np.moveaxis(run, 1, 0) for values in fields.values() for run in values])


def body_of_step(step: Step, known: dict[Place, tuple[Places, Sites]]) -> Body | None:
    """In the numbering of the places that are known already."""
    (points, kept_points), (cells, kept_cells) = (
        known.get(place) or ((own := Places(step, place)), _kept(own, {})) for place in PLACES
    )
    return body_in(points, kept_points, cells, kept_cells)


def _on_places(
    fields: dict[str, Shaped[np.ndarray, "runs steps places *components"]],
    first: Places,
    kept: Sites,
    body: Body | None,
    names: Sequence[str],
) -> xarray.Dataset:
    """Some arrays with their coordinates, which carry the cells."""
    place, dim = first.place, unused(first.place, names)
    cells = {CELLS: replace(body, on_cells=place == "cell")} if body else {}
    level, attrs = xarray.Dataset(), {}
    # Coordinates give way to the user's arrays, and `z_` is still the name of a position.
    stored = {"stored_as": "float32"} if first.step.dtype == np.float32 else {}
    for name, column in zip(POSITIONS[place], first.everywhere[first.rows[kept.first]].T, strict=True):
        level.coords[unused(name, names)] = dim, column, stored, cells
    if place == "point" and len(kept.first) > len(first.sites.first):
        for name, column in zip(SIDES, first.sides(kept.of).T, strict=True):
            level.coords[unused(name, names)] = dim, column
    if measured := first.sizes():
        (measure, sizes), name = measured, unused(f"{place}_size", names)
        level.coords[name] = dim, np.bincount(kept.of, sizes) if place == "point" else sizes[kept.first]
        attrs["cell_measures"] = f"{measure}: {name}"
    for name, values in fields.items():
        dims = [unused("run", names), unused("time", names), dim]
        for count in values.shape[3:]:
            dims.append(unused("component" if count == 3 else f"component_of_{count}", names))
            level.coords[dims[-1]] = list("xyz") if count == 3 else list(map(str, range(count)))
        level[name] = dims, values if len(kept.first) == len(kept.of) else values[:, :, kept.first], attrs
    return level


def _on_one_mesh(
    paths: list[str], names: list[str], on: Place | None, time: Time, stored_times: dict[str, np.ndarray]
) -> xarray.Dataset:
    first, places = dict[Place, Places](), dict[str, Place]()
    found: dict[str, list[np.ndarray]] = {name: [] for name in names}
    first_times = list[float]()
    for path in progress(paths, "reading meshes"):
        file, times = MeshFile(path), list[float]()
        stored_times[path] = file.times
        for now, step in _steps(file, names, time):
            where = f"{path} at the time {now:.15g}" if len(file.times) > 1 else path
            # OpenFOAM solves on cells, and its reader interpolates every array to the points as well.
            if on is None and path.endswith(".foam") and set(names) <= set(step.mesh.cell_data.keys()):
                on = "cell"
            places = places or {name: _place_of(step.mesh, name, on, where) for name in names}
            for place in dict.fromkeys(places.values()):
                own = Places(step, place)
                arrays = {name: _values(own, name, found[name], where) for name in places if places[name] == place}
                wanted = first.setdefault(place, own)
                try:
                    arrays = in_order_of(own, wanted, arrays)
                except OtherMesh as cause:
                    if not times:
                        raise _OwnCells from None
                    raise ValueError(
                        f"{where} is on another mesh than at its first time, so the mesh moves or changes: it {cause}. "
                        "Sample every step onto one common mesh, as with PyVista's sample, or choose one step with "
                        "time=."
                    ) from None
                for name, values in arrays.items():
                    found[name].append(values)
                # A run with fewer copies of its places shows that those of the first are no part of the mesh.
                wanted.partitioned |= len(own.rows) < len(wanted.rows)
            times.append(now)
        first_times = first_times or times
        _check_times(times, first_times, path, paths[0])

    run_dim, time_dim = unused("run", names), unused("time", names)
    level = xarray.Dataset(coords={unused("file", names): (run_dim, paths)})
    fields, kept = {}, {}
    for place, own in first.items():
        on_place = (name for name in places if places[name] == place)
        stacked = {name: np.stack([averaged(one, own.joined, name) for one in found.pop(name)]) for name in on_place}
        fields[place] = {name: one.reshape(len(paths), -1, *one.shape[1:]) for name, one in stacked.items()}
        kept[place] = own, _kept(own, fields[place])
    body = body_of_step(own.step, kept)
    for place in first:
        level.update(_on_places(fields[place], *kept[place], body, names))
    if len(first_times) == 1:
        return level[list(places)].squeeze(time_dim)
    return level[list(places)].assign_coords({time_dim: (time_dim, first_times, STEPS)})


def read_level(
    paths: list[str], names: list[str], on: Place | None, time: Time
) -> xarray.Dataset | list[xarray.Dataset]:
    """The named arrays of each file, at each time or at the chosen one. Runs with cells of their own come in a list."""
    stored_times = dict[str, np.ndarray]()
    level: xarray.Dataset | list[xarray.Dataset]
    try:
        level = _on_one_mesh(paths, names, on, time, stored_times)
    except _OwnCells:
        each = (_on_one_mesh([path], names, on, time, stored_times) for path in progress(paths, "reading meshes"))
        level = [run.isel({unused("run", names): 0}) for run in each]
    if time in (None, "last"):
        _warn_of_stalled_runs(stored_times)
    return level
