"""How the time of a fit grows with the field, when the runs lie compressed on disk, one run a chunk."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr
from dask.array import from_array

import dcjax
from benchmarks.harness import machine, seconds, simulated
from experiments.claims import table

POINTS = (400, 1265)
STORES = ("NumPy, in memory", "HDF5 with gzip", "xarray on dask on that file")


@contextmanager
def stores(ys: list[np.ndarray]) -> Iterator[list[list[Any]]]:
    """The fields in each of the `STORES`."""
    with tempfile.TemporaryDirectory() as folder, h5py.File(Path(folder) / "runs.h5", "w") as file:
        stored = [
            file.create_dataset(str(f), data=y, chunks=(1, *y.shape[1:]), compression="gzip", compression_opts=1)
            for f, y in enumerate(ys)
        ]
        yield [ys, stored, [xr.DataArray(from_array(y, chunks=y.chunks)) for y in stored]]


def main() -> None:
    config, columns = dcjax.Config.paper(4), []
    for points in POINTS:
        case = simulated("heat", [96, 16], points, tests=1)
        dcjax.fit(case.xs, case.ys, config)
        with stores(case.ys) as every:
            columns.append([seconds(lambda: dcjax.fit(case.xs, ys, config)) for ys in every])  # noqa: B023
    rows = [
        [name, f"{small:.1f} s", f"{large:.1f} s", f"{large / small:.1f}×"]
        for name, small, large in zip(STORES, *columns, strict=True)
    ]
    print(machine(), table(["", *(f"{points**2:.1e} cells" for points in POINTS), "ratio"], rows), sep="\n\n")


if __name__ == "__main__":
    main()
