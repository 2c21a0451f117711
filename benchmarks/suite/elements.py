"""Finite elements on unstructured triangles, with a random field of material properties."""

from collections.abc import Callable
from functools import cache

import numpy as np
import skfem
from jaxtyping import Bool, Float
from scipy.spatial import Delaunay
from scipy.stats import norm
from skfem.helpers import ddot, dot, grad, sym_grad, trace

POISSON_RATIO = 0.3
HOLE = 0.25
Inputs = Float[np.ndarray, "runs inputs"]
Fields = Float[np.ndarray, "runs nodes"]


def _outline(shape: str, cells: int) -> Float[np.ndarray, "points 2"]:
    """Points along the edges of the unit square, with a corner or a quarter of a hole cut out."""

    def edge(start: tuple, end: tuple) -> np.ndarray:
        return np.linspace(start, end, max(2, round(cells * np.hypot(*np.subtract(end, start)))), endpoint=False)

    if shape == "hole":
        angle = np.linspace(np.pi / 2, 0, cells, endpoint=False)
        corners, arc = [(HOLE, 0), (1, 0), (1, 1), (0, 1), (0, HOLE)], HOLE * np.c_[np.cos(angle), np.sin(angle)]
        return np.vstack([*map(edge, corners, corners[1:]), arc]).round(12)
    cut = [(1, 0.4), (0.4, 0.4), (0.4, 1)] if shape == "bracket" else [(1, 1)]
    corners = [(0, 0), (1, 0), *cut, (0, 1), (0, 0)]
    return np.vstack(list(map(edge, corners, corners[1:])))


def _inside(shape: str, points: Float[np.ndarray, "n 2"], margin: float) -> Bool[np.ndarray, " n"]:
    clear = {"square": True, "bracket": points.min(1) < 0.4 - margin, "hole": np.hypot(*points.T) > HOLE + margin}
    return (abs(points - 0.5).max(1) < 0.5 - margin) & clear[shape]


@cache
def triangles(shape: str, cells: int) -> skfem.MeshTri:
    """A mesh of jittered points, with about this many cells along a side. No two meshes share inner nodes."""
    lattice = np.stack(np.meshgrid(*[np.arange(cells + 1)] * 2), -1).reshape(-1, 2)
    jittered = (lattice + np.random.default_rng(cells).uniform(-0.3, 0.3, lattice.shape)) / cells
    points = np.vstack([_outline(shape, cells), jittered[_inside(shape, jittered, 0.4 / cells)]])
    corners = Delaunay(points).simplices
    area = abs(np.linalg.det(points[corners[:, 1:]] - points[corners[:, :1]]))
    corners = corners[_inside(shape, points[corners].mean(1), 0) & (area > 1e-9)]
    return skfem.MeshTri(np.ascontiguousarray(points.T), np.ascontiguousarray(corners.T))


def random_field(x: Float[np.ndarray, " inputs"], place: np.ndarray, deviation: float, decay: float) -> np.ndarray:
    """A log-normal field, as a cosine series whose coefficients are the normal scores of the inputs."""
    waves = np.array(sorted(np.ndindex(9, 9), key=lambda wave: np.hypot(*wave))[: len(x)])
    sizes = (1 + (waves**2).sum(1) / 4) ** -decay
    weights = deviation * norm.ppf(0.02 + 0.96 * x) * sizes / np.linalg.norm(sizes)
    modes = np.cos(np.pi * place[0, ..., None] * waves[:, 0]) * np.cos(np.pi * place[1, ..., None] * waves[:, 1])
    return np.exp(2 * modes @ weights)


@skfem.BilinearForm
def _plane_stress(u: np.ndarray, v: np.ndarray, w: dict) -> np.ndarray:
    strain, test = sym_grad(u), sym_grad(v)
    return w["stiffness"] * ((1 - POISSON_RATIO) * ddot(strain, test) + POISSON_RATIO * trace(strain) * trace(test))


def _von_mises(x: Inputs, mesh: skfem.MeshTri, held: Callable, pulled: Callable, direction: int) -> Fields:
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP1()), intorder=1)
    edge = basis.boundary(mesh.facets_satisfying(pulled))
    load, place = skfem.LinearForm(lambda v, _: v[direction]).assemble(edge), basis.global_coordinates().value
    fixed, fields = basis.nodal_dofs[np.stack(held(mesh.p))], []
    for row in x:
        stiffness = random_field(row, place, deviation=0.3, decay=0.75)
        moved = skfem.solve(*skfem.condense(_plane_stress.assemble(basis, stiffness=stiffness), load, D=fixed))
        strain = sym_grad(basis.interpolate(moved))
        stress = stiffness * ((1 - POISSON_RATIO) * strain + POISSON_RATIO * trace(strain) * np.eye(2)[..., None, None])
        in_cells = np.sqrt(1.5 * ddot(stress, stress) - trace(stress) ** 2 / 2).mean(1)
        fields.append(np.bincount(mesh.t.ravel(), np.tile(in_cells, 3)) / np.bincount(mesh.t.ravel()))
    return np.array(fields)


def bracket(x: Inputs, cells: int) -> Fields:
    """The stress in an L that hangs from its top and is loaded at its tip. It is singular at the inner corner."""
    return _von_mises(x, triangles("bracket", cells), lambda p: [p[1] == 1] * 2, lambda p: p[0] == 1, direction=1)


def holed_plate(x: Inputs, cells: int) -> Fields:
    """The stress in a quarter of a stretched plate with a hole."""
    return _von_mises(x, triangles("hole", cells), lambda p: p == 0, lambda p: p[0] == 1, direction=0)


def darcy(x: Inputs, cells: int) -> Fields:
    """The pressure in a square of porous rock with an even source, drained at its edges."""
    basis = skfem.Basis(triangles("square", cells), skfem.ElementTriP1(), intorder=1)
    flow = skfem.BilinearForm(lambda u, v, w: w["permeability"] * dot(grad(u), grad(v)))
    source, place = skfem.LinearForm(lambda v, _: v).assemble(basis), basis.global_coordinates().value
    matrices = (flow.assemble(basis, permeability=random_field(row, place, deviation=0.5, decay=1)) for row in x)
    return np.array([skfem.solve(*skfem.condense(matrix, source, D=basis.get_dofs())) for matrix in matrices])
