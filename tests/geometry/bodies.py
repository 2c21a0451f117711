"""Meshes for the tests, with fields that are known everywhere."""

import numpy as np
import skfem

import dcjax
from benchmarks.shapes.meshers import arc, straight, triangles

SQUARE = straight([0, 0], [1, 0], [1, 1], [0, 1], [0, 0])
LOW, HIGH = [0.35, 0.1], [0.65, 0.22]


def meshed(loops, size, seed=0, **options):
    points, cells = triangles(loops, lambda points: np.full(len(points), size), np.random.default_rng(seed), 2)
    return dcjax.Mesh(points, cells, **options)


def plate(x, size, **options):
    """The unit square with a round hole at (x[0], 0.5), of radius x[1]."""
    return meshed([SQUARE, arc([x[0], 0.5], [x[1]] * 2)], size, int(1e6 * x[0]), **options)


def heat(x, points, bias=0.0):
    """It is zero on the hole, and follows it."""
    distances = np.hypot(points[:, 0] - x[0], points[:, 1] - 0.5)
    return np.log(distances / x[1]) * (1 + points[:, 1] + bias * points[:, 0])


def plates(runs=(20, 6), sizes=(0.08, 0.04)):
    xs = dcjax.nested_design(LOW, HIGH, runs)
    coords = [[plate(x, size) for x in level] for level, size in zip(xs, sizes, strict=True)]
    levels = zip(xs, coords, (0.2, 0)[-len(runs) :], strict=True)
    return xs, [[heat(x, mesh.points, bias) for x, mesh in zip(*level, strict=True)] for *level, bias in levels], coords


def block(kind, counts, seed=0):
    """A unit square or cube of scikit-fem's cells, with its nodes in a random order."""
    mesh = getattr(skfem, f"Mesh{kind}").init_tensor(*(np.linspace(0, 1, count) for count in counts))
    order = np.random.default_rng(seed).permutation(mesh.p.shape[1])
    return mesh.p.T[order], np.argsort(order)[mesh.t.T]
