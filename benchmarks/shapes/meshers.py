"""Small unstructured meshers. Their random choices, and the order of their nodes, differ from run to run."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.path import Path
from scipy.spatial import Delaunay, KDTree

Piece = Callable[[np.ndarray], np.ndarray]
"""From numbers between zero and one to points along a part of a boundary."""


def straight(*corners: Sequence[float]) -> list[Piece]:
    """The sides from each corner to the next."""
    ends = zip(np.array(corners[:-1], float), np.array(corners[1:], float), strict=True)
    return [lambda t, a=a, b=b: a + t[:, None] * (b - a) for a, b in ends]


def arc(centre: Sequence[float], radii: Sequence[float], start: float = 0, end: float = 360) -> list[Piece]:
    """Of an ellipse, between two angles in degrees."""

    def along(t: np.ndarray) -> np.ndarray:
        angles = np.radians(start + t * (end - start))
        return np.add(centre, np.c_[np.cos(angles), np.sin(angles)] * radii)

    return [along]


def _spaced(piece: Piece, size: Callable) -> np.ndarray:
    t = np.linspace(0, 1, 4001)
    counted = np.r_[0, np.cumsum(np.linalg.norm(np.diff(piece(t), axis=0), axis=1) / size(piece(t[1:])))]
    return piece(np.interp(np.linspace(0, counted[-1], max(round(counted[-1]), 2), endpoint=False), counted, t))


def _shuffled(points: np.ndarray, cells: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    order = rng.permutation(np.unique(cells))
    rank = np.zeros(len(points), int)
    rank[order] = np.arange(len(order))
    return points[order], rank[cells]


def triangles(
    loops: Sequence[list[Piece]], size: Callable, rng: np.random.Generator, smoothing: int = 4
) -> tuple[np.ndarray, np.ndarray]:
    """Of the region inside the first loop and outside the others. `size` gives the spacing at some points."""
    polygons = [np.vstack([_spaced(piece, size) for piece in loop]) for loop in loops]
    edge = np.vstack(polygons)

    def holds(points: np.ndarray) -> np.ndarray:
        return np.sum([Path(polygon).contains_points(points) for polygon in polygons], axis=0) == 1

    def clear(points: np.ndarray) -> np.ndarray:
        return points[holds(points) & (KDTree(edge).query(points)[0] > 0.7 * size(points))]

    # Jittered lattices of doubling steps, each where the wanted spacing is nearest to its own.
    inner, step = np.zeros((0, 2)), size(edge).min()
    while step < 1.5 * size(edge).max():
        axes = [
            np.arange(low - step * rng.random(), high, step) for low, high in zip(edge.min(0), edge.max(0), strict=True)
        ]
        lattice = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        lattice += rng.uniform(-0.15, 0.15, lattice.shape) * step
        inner, step = np.vstack([inner, lattice[np.round(np.log2(size(lattice) / step)) == 0]]), 2 * step
    for sweep in range(smoothing + 1):
        points = np.vstack([edge, clear(inner)])
        cells = Delaunay(points).simplices
        areas = abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))
        cells = cells[holds(points[cells].mean(1)) & (areas > 1e-12)]
        if sweep < smoothing:
            totals = np.zeros(points.shape)
            np.add.at(totals, cells, points[cells].mean(1, keepdims=True))
            inner = (totals / np.bincount(cells.ravel(), minlength=len(points)).clip(1)[:, None])[len(edge) :]
    return _shuffled(points, cells, rng)


def tetrahedra(
    box: Sequence[float], centre: np.ndarray, radii: np.ndarray, size: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Of a box around an ellipsoidal cavity."""
    axes = [np.linspace(0, length, round(length / size) + 1) for length in box]
    lattice = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    lattice += rng.uniform(-0.2, 0.2, lattice.shape) * size * ((lattice > 0) & (lattice < box))
    count = max(round(25 * np.prod(radii) ** (2 / 3) / size**2), 24)
    heights, angles = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    sphere = np.c_[np.sqrt(1 - heights**2)[:, None] * np.c_[np.cos(angles), np.sin(angles)], heights]
    cavity = centre + radii * (sphere @ np.linalg.qr(rng.normal(size=(3, 3)))[0])
    on_box = ((lattice == 0) | (lattice == box)).any(1)
    points = np.vstack(
        [cavity, lattice[on_box | (np.linalg.norm((lattice - centre) / (radii + size / 2), axis=1) > 1)]]
    )
    cells = Delaunay(points).simplices
    volumes = abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))
    return _shuffled(points, cells[(cells >= count).any(1) & (volumes > 1e-9 * size**3)], rng)
