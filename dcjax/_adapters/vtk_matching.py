"""Which point or cell of one mesh is which of another. Positions decide, and the cells around points that share one."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float, Int, Shaped
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from dcjax._adapters.vtk_places import Places, agree, averaged, sites_of, split_by_values
from dcjax._labels.matching import match_cells


class OtherMesh(ValueError):
    """Its message says how a mesh differs, in words that follow "it"."""


def _nearest_at_site(
    sites: Int[np.ndarray, " n"],
    ways: Float[np.ndarray, "n 3"],
    wanted_sites: Int[np.ndarray, " wanted"],
    wanted_ways: Float[np.ndarray, "wanted 3"],
) -> tuple[Float[np.ndarray, " wanted"], Int[np.ndarray, " wanted"]]:
    """Among the entries at each wanted site, the one whose way is most like the wanted one, after its distance."""
    apart = 4 * max(abs(ways).max(), abs(wanted_ways).max()) or 1
    return KDTree(np.c_[sites * apart, ways]).query(np.c_[wanted_sites * apart, wanted_ways])


def _counterparts(own: Places, wanted: Places, sites: Int[np.ndarray, " sites"]) -> Int[np.ndarray, " corners"]:
    """For each wanted corner, the own place that touches the same cell. `sites` has the own site of each wanted one."""
    index = own.sites.first[sites[wanted.sites.of[wanted.corners[0]]]]
    in_doubt = own.sites.copies[index] > 1
    if in_doubt.any():
        places, ways = own.corners
        shared = np.flatnonzero(own.sites.copies[places] > 1)
        asked = own.sites.of[index[in_doubt]], wanted.corners[1][in_doubt]
        index[in_doubt] = places[shared[_nearest_at_site(own.sites.of[places[shared]], ways[shared], *asked)[1]]]
    return index


def _same_points(own: Places, wanted: Places, links: Int[np.ndarray, " corners"]) -> list[Int[np.ndarray, " _"]]:
    """For each wanted place and each own one, the first that is the same point. No run joins the faces of a crack."""
    count = len(wanted.rows)
    ends = np.r_[wanted.corners[0], :count], np.r_[count + links, wanted.joined]
    graph = coo_array((np.ones(len(ends[0])), ends), shape=(count + len(own.rows),) * 2)
    labels = np.split(csgraph.connected_components(graph, directed=False)[1], [count])
    return [first[of] for _, first, of in (np.unique(one, return_index=True, return_inverse=True) for one in labels)]


def _snapped(own: Places, wanted: Places) -> Places:
    """The cells on the other mesh's points, if they have those. A centre does not show how its corners were rounded."""
    points, wanted_points = (np.asarray(one.grid.points, one.step.dtype) for one in (own, wanted))
    index = match_cells(wanted_points, points).index
    if index.min() < 0:
        return own
    snapped = Places(own.step, own.place)
    snapped.grid = own.grid.copy()
    snapped.grid.points = wanted.grid.points[index]
    return snapped


def in_order_of(
    own: Places, wanted: Places, arrays: dict[str, Shaped[np.ndarray, "own ..."]]
) -> dict[str, Shaped[np.ndarray, "wanted ..."]]:
    """Some arrays at the wanted places. None loses a value by it, but partitions' copies of a point are averaged."""
    noun, is_plain = f"{own.place}s", len(wanted.sites.first) == len(wanted.rows)
    if len(own.rows) == len(wanted.rows) and (is_plain or np.array_equal(own.links, wanted.links)):
        match = match_cells(own.positions, wanted.positions)
        if match.in_order or is_plain and match.difference is None:
            return {name: values[match.index] for name, values in arrays.items()}
    distinct = wanted.positions[wanted.sites.first]
    match = match_cells(own.positions[own.sites.first], distinct, noun=noun)
    if match.difference and own.place == "cell":
        own = _snapped(own, wanted)
        match = match_cells(own.positions[own.sites.first], distinct, noun=noun)
    if match.difference:
        raise OtherMesh(match.difference)
    index, back = np.empty(len(wanted.rows), int), np.empty(len(own.rows), int)
    index[wanted.corners[0]] = links = _counterparts(own, wanted, match.index)
    back[own.corners[0]] = _counterparts(wanted, own, np.argsort(match.index))
    joined, own_joined = _same_points(own, wanted, links)
    if wanted.has_seams:
        wanted.joined = joined
    if own.has_seams:
        arrays = {name: averaged(values, own_joined, name) for name, values in arrays.items()}
    lost = np.sum(~agree(arrays.values(), index[back], np.arange(len(back))))
    if lost:
        raise OtherMesh(f"has {lost} {noun} that share a place with one of another value, and no clear counterpart")
    return {name: values[index] for name, values in arrays.items()}


def _in_order(own: Float[np.ndarray, "own 3"], wanted: Float[np.ndarray, "wanted 3"]) -> bool:
    return len(own) == len(wanted) and bool(np.isfinite(own).all()) and match_cells(own, wanted).in_order


def sources_for(
    donor: Places,
    names: Sequence[str],
    positions: Float[np.ndarray, "fitted 3"],
    sides: Float[np.ndarray, "fitted 3"],
    fields: Iterable[Shaped[np.ndarray, "fitted ..."]],
) -> Int[np.ndarray, " all"]:
    """For each of a mesh's places, ghosts included, the one of a model that gives its value, or −1.

    Args:
        donor: The mesh's places.
        names: Its arrays that the model emulates.
        positions: Of the model's places.
        sides: The mean way from each of those to its cells, or zeros if the model does not know it.
        fields: Some that the model predicts. They are needed only where neither sides nor order can decide.
    """
    sites, everywhere = sites_of(positions.astype(float)), donor.everywhere.astype(donor.step.dtype)
    exists, site = np.isfinite(everywhere).all(1), np.full(len(everywhere), -1)
    site[exists] = match_cells(positions[sites.first], everywhere[exists]).index
    if site[donor.rows].min() < 0 or len(np.unique(site[site >= 0])) < len(sites.first):
        match = match_cells(donor.positions[donor.sites.first], positions[sites.first], noun=f"{donor.place}s")
        raise OtherMesh(match.difference or f"has its {donor.place}s elsewhere")
    index = np.where(site < 0, -1, sites.first[site])
    if len(sites.first) == len(positions):
        return index

    # A partition's copy of a point has only some of its cells. The copies that have its values have the rest.
    groups = split_by_values(donor.sites, [donor.values(name) for name in names])
    ways = donor.sides(np.arange(len(donor.rows))), donor.sides(groups.of)[groups.of]
    (miss, alone), (joint_miss, joint) = (_nearest_at_site(sites.of, sides, site[donor.rows], way) for way in ways)
    index[donor.rows] = np.where(miss <= joint_miss, alone, joint)
    alike = sites_of(positions + sides / 2)
    if len(alike.first) < len(positions):  # Only their order can tell these apart.
        if _in_order(everywhere, positions):
            return donor.owners
        if _in_order(donor.positions[groups.first], positions):
            index[donor.rows] = groups.of
        elif not agree(fields, alike.first[alike.of], np.arange(len(positions))).all():
            raise OtherMesh(
                f"is numbered otherwise than the model's runs, whose {donor.place}s share places, differ in value "
                "there, and can be told apart only by their order"
            )
    return index[donor.owners]
