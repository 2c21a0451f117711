"""Five problems for scikit-fem. Each has an exact map to one shape, which stretches its axes between knots."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import skfem
from skfem.helpers import dot, grad, sym_grad
from skfem.models.elasticity import linear_elasticity, linear_stress

from benchmarks.shapes.meshers import arc, straight, tetrahedra, triangles

# Lamé's constants in plane stress, for a unit modulus and a Poisson ratio of 0.3.
LAME = 0.3 / (1 - 0.3**2), 1 / 2.6


class Run(NamedTuple):
    points: np.ndarray
    cells: np.ndarray
    values: np.ndarray


class Problem(NamedTuple):
    solve: Callable[[np.ndarray, float], Run]
    knots: Callable[[np.ndarray], list]
    """Along each axis."""
    low: list[float]
    high: list[float]
    sizes: tuple[float, float]
    runs: tuple[int, int]


def _random(x: np.ndarray) -> np.random.Generator:
    return np.random.default_rng(x.astype(float).view(np.uint64))


def _graded(size: float, centre: list[float], radius: float) -> Callable:
    """A third of the size near a feature."""
    return lambda points: size * np.clip(1 / 3 + 1.5 * (np.linalg.norm(points - centre, axis=1) - radius), 1 / 3, 1)


def _pulled(points: np.ndarray, cells: np.ndarray, is_half: bool) -> Run:
    """The von Mises stress under a unit tension at the right end, by quadratic elements."""
    mesh = skfem.MeshTri(np.ascontiguousarray(points.T), np.ascontiguousarray(cells.T))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
    end = basis.boundary(mesh.facets_satisfying(lambda p: np.isclose(p[0], points[:, 0].max())))
    load = skfem.LinearForm(lambda v, _: v[0]).assemble(end)
    floor = basis.get_dofs(lambda p: np.isclose(p[1], 0)).all("u^2")
    held = np.r_[basis.get_dofs(lambda p: np.isclose(p[0], 0)).all("u^1"), floor if is_half else floor[:1]]
    displacement = skfem.solve(*skfem.condense(linear_elasticity(*LAME).assemble(basis), load, D=held))
    s = linear_stress(*LAME)(sym_grad(basis.interpolate(displacement)))
    von_mises = np.sqrt(s[0, 0] ** 2 - s[0, 0] * s[1, 1] + s[1, 1] ** 2 + 3 * s[0, 1] ** 2)
    return Run(points, cells, basis.with_element(skfem.ElementTriP2()).project(von_mises)[: len(points)])


def _heated(points: np.ndarray, cells: np.ndarray, is_cold: np.ndarray) -> Run:
    """The temperature under an even source, by linear elements."""
    kind, element = (skfem.MeshTri, skfem.ElementTriP1) if cells.shape[1] == 3 else (skfem.MeshTet, skfem.ElementTetP1)
    basis = skfem.Basis(kind(np.ascontiguousarray(points.T), np.ascontiguousarray(cells.T)), element())
    conduction = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v))).assemble(basis)
    source = skfem.LinearForm(lambda v, _: v).assemble(basis)
    return Run(points, cells, skfem.solve(*skfem.condense(conduction, source, D=np.flatnonzero(is_cold))))


def _is_on(points: np.ndarray, centre: np.ndarray, radii: np.ndarray) -> np.ndarray:
    return np.isclose(np.linalg.norm((points - centre) / radii, axis=1), 1)


def plate_with_hole(x: np.ndarray, size: float) -> Run:
    """Inputs: the hole's two radii, its height in the plate, and the plate's length."""
    a, b, height, length = x
    loops = straight([0, 0], [length, 0], [length, 1], [0, 1], [0, 0]), arc([length / 2, height], [a, b])
    return _pulled(*triangles(loops, _graded(size, [length / 2, height], max(a, b)), _random(x)), is_half=False)


def shoulder(x: np.ndarray, size: float) -> Run:
    """Half of a stepped bar. Inputs: the fillet's radius, the narrow part's width, and the place of the step."""
    radius, width, step = x
    outline = straight(
        [step + radius, width], [2, width], [2, 0], [0, 0], [0, 0.8], [step, 0.8], [step, width + radius]
    )
    fillet = arc([step + radius, width + radius], [radius, radius], 180, 270)
    return _pulled(*triangles([outline + fillet], _graded(size, [step, width], radius), _random(x)), is_half=True)


def cavity(x: np.ndarray, size: float) -> Run:
    """A heated block around a cold cavity. Inputs: the cavity's place, its two radii, and the block's height."""
    centre, radii = np.array([x[0], 0.5, x[3] / 2]), x[[1, 2, 2]]
    points, cells = tetrahedra([1.2, 1, x[3]], centre, radii, size, _random(x))
    return _heated(points, cells, _is_on(points, centre, radii))


def notched_bar(x: np.ndarray, size: float) -> Run:
    """Half of a bar with two notches. Inputs: their width and depth, their place, and the bar's width."""
    a, b, place, width = x
    outline = straight([place + a, width], [2, width], [2, 0], [0, 0], [0, width], [place - a, width])
    loop = outline + arc([place, width], [a, b], 180, 360)
    return _pulled(*triangles([loop], _graded(size, [place, width], max(a, b)), _random(x)), is_half=True)


def two_channels(x: np.ndarray, size: float) -> Run:
    """A heated plate with a round and a square cold channel. Inputs: their places and their size."""
    first, second, radius = x
    square = [[second + radius * i, 0.5 + radius * j] for i, j in [(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)]]
    loops = straight([0, 0], [2, 0], [2, 1], [0, 1], [0, 0]), arc([first, 0.5], [radius] * 2), straight(*square)
    points, cells = triangles(loops, lambda points: np.full(len(points), size), _random(x))
    is_cold = _is_on(points, [first, 0.5], radius) | np.isclose(abs(points - [second, 0.5]).max(1), radius)
    return _heated(points, cells, is_cold)


def _around(centre: float, radius: float, length: float) -> list[float]:
    return [0, centre - radius, centre + radius, length]


PROBLEMS = {
    "Stress at a hole": Problem(
        plate_with_hole,
        lambda x: [_around(x[3] / 2, x[0], x[3]), _around(x[2], x[1], 1)],
        *([0.12, 0.1, 0.4, 1.6], [0.25, 0.2, 0.6, 2.2], (0.15, 0.05), (48, 8)),
    ),
    "Stress at a fillet": Problem(
        shoulder,
        lambda x: [[0, x[2], x[2] + x[0], 2], [0, x[1], x[1] + x[0], 0.8]],
        *([0.08, 0.3, 0.7], [0.22, 0.5, 1.1], (0.12, 0.04), (40, 8)),
    ),
    "Heat around a cavity, in three dimensions": Problem(
        cavity,
        lambda x: [_around(x[0], x[1], 1.2), _around(0.5, x[2], 1), _around(x[3] / 2, x[2], x[3])],
        *([0.45, 0.15, 0.15, 0.9], [0.75, 0.28, 0.28, 1.2], (0.12, 0.06), (48, 8)),
    ),
}
# No choice in the method was made with these in view.
RESERVED = {
    "Stress at a notch": Problem(
        notched_bar,
        lambda x: [_around(x[2], x[0], 2), [0, x[3] - x[1], x[3]]],
        *([0.12, 0.1, 0.7, 0.5], [0.25, 0.22, 1.3, 0.7], (0.12, 0.04), (48, 8)),
    ),
    "Heat between two channels": Problem(
        two_channels,
        lambda x: [[0, x[0] - x[2], x[0] + x[2], x[1] - x[2], x[1] + x[2], 2], _around(0.5, x[2], 1)],
        *([0.4, 1.3, 0.1], [0.7, 1.6, 0.22], (0.07, 0.025), (40, 8)),
    ),
}
