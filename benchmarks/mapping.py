"""The time and the memory that it takes to carry 100 runs onto a reference mesh, as their nodes grow tenfold."""

import argparse
import time

import numpy as np

import dcjax
from benchmarks.harness import in_fresh_process, machine, peak_memory
from dcjax._geometry.cells import grid_cells
from dcjax._labels.checks import check_data
from dcjax._meshes.remeshing import on_common_cells

RUNS = 100


def _plate(x: np.ndarray, nodes: int, is_solid: bool, rng: np.random.Generator) -> dcjax.Mesh:
    """Rings of cells from a hole to a square. Each run has its own counts, and its nodes in a random order."""
    layers = round((nodes / 8) ** (1 / 3)) + rng.integers(3) if is_solid else 1
    quarter = round((nodes / layers / 8) ** 0.5 * rng.uniform(1.2, 1.6))
    rings, around = round(nodes / layers / 4 / quarter), 4 * quarter
    angles = 2 * np.pi * (np.arange(around) / around + 1 / 8)
    rays = np.c_[np.cos(angles), np.sin(angles)]
    plane = np.linspace(x[:2] + x[2] * rays, 0.5 + rays / abs(rays).max(1, keepdims=True) / 2, rings, axis=1)
    points = np.repeat(plane.reshape(-1, 2), layers, axis=0)
    if is_solid:
        points = np.c_[points, np.tile(np.linspace(0, 0.4, layers), around * rings)]
    order = rng.permutation(len(points))
    cells = grid_cells((around + 1, rings, layers)) % len(points)
    return dcjax.Mesh(points[order], np.argsort(order).astype(np.int32)[cells])


def _measured(nodes: int, is_solid: bool) -> tuple[float, float]:
    (xs,), rng = dcjax.nested_design([0.4, 0.4, 0.1], [0.6, 0.6, 0.2], [RUNS]), np.random.default_rng(0)
    meshes = [_plate(x, nodes, is_solid, rng) for x in xs]
    ys = [[np.sin(3 * mesh.points).sum(1) for mesh in meshes]]
    with peak_memory() as peak:
        start = time.perf_counter()
        on_common_cells([xs], ys, [meshes], lambda ys, _: check_data([xs], ys))
        return time.perf_counter() - start, peak()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solid", action="store_true", help="hexahedra in place of quadrilaterals")
    is_solid = parser.parse_args().solid
    print(machine())
    small, large = (in_fresh_process(_measured, nodes, is_solid) for nodes in (10_000, 100_000))
    print(f"10,000 nodes: {small[0]:.0f} s and {small[1]:.2f} GiB beyond the data")
    print(f"100,000 nodes: {large[0]:.0f} s and {large[1]:.2f} GiB, which is {large[0] / small[0]:.1f} times as long")


if __name__ == "__main__":
    main()
