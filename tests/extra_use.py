"""One small job for each extra, for an environment that has that extra alone: `python extra_use.py NAME`."""

import sys
from pathlib import Path

import jax
import numpy as np

import dcjax

jax.config.update("jax_enable_x64", True)
(X,), S, QUERY = dcjax.nested_design([0], [1], [12]), np.linspace(0, 1, 5), np.array([[0.4]])
Y, TRUTH = np.sin(X + S), np.sin(QUERY + S)


def export():
    import onnxruntime

    dcjax.export(dcjax.fit([X], [Y]), "model.onnx")
    return onnxruntime.InferenceSession("model.onnx").run(["mean"], {"x": QUERY})[0]


def calibrate():
    return np.sin(dcjax.calibrate(dcjax.fit([X], [Y]), TRUTH[0], 0.001, low=[0], high=[1]).draws.mean(0)[None] + S)


def _strip(length):
    """A rectangle of triangles."""
    points = np.stack(np.meshgrid(np.linspace(0, length, 21), np.linspace(0, 1, 5), indexing="ij"), -1).reshape(-1, 2)
    corners = np.arange(105).reshape(21, 5)[:-1, :-1].reshape(-1, 1)
    return dcjax.Mesh(points, np.r_[corners + [0, 5, 6], corners + [0, 6, 1]])


def meshes():
    each = [_strip(1 + x / 2) for x in X[:, 0]]
    model = dcjax.fit([X], [[np.sin(x + mesh.points[:, 0]) for x, mesh in zip(X, each, strict=True)]], coords=[each])
    return dcjax.predict_mean(model, QUERY, on=np.c_[S, np.full(5, 0.5)])


def vtk():
    import pyvista

    for run, y in enumerate(Y):
        grid = pyvista.ImageData(dimensions=(5, 2, 1))
        grid["u"] = np.tile(y, 2)
        grid.cast_to_unstructured_grid().save(f"run{run}.vtu")
    model = dcjax.fit([X], [dcjax.vtk.read("run*.vtu", "u")])
    dcjax.vtk.write("out.vtu", model, dcjax.predict(model, QUERY[0, 0]), mesh="run0.vtu")
    return pyvista.read("out.vtu")["u_mean"][None, :5]


def tables():
    Path("runs.csv").write_text("load\n" + "\n".join(map(str, X[:, 0])))
    return dcjax.predict_mean(dcjax.fit([dcjax.read_table("runs.csv")], [Y]), {"load": [0.4]})


def xarray():
    import xarray

    model = dcjax.fit([X], [xarray.DataArray(Y, dims=["run", "s"], name="u")])
    dcjax.to_xarray(model, dcjax.predict(model, QUERY)).to_netcdf("out.nc")
    return xarray.open_dataset("out.nc")["mean"].values


def plot():
    mean, var = dcjax.predict(dcjax.fit([X], [Y]), QUERY)
    dcjax.plot.comparison(TRUTH[0], mean[0], var[0])[0].figure.savefig("out.png")
    return mean


def sklearn():
    return dcjax.sklearn.Emulator().fit(X, Y).predict(QUERY)


np.testing.assert_allclose(globals()[sys.argv[1]](), TRUTH, atol=0.01)
print(f"the {sys.argv[1]} extra works on jax {jax.__version__}")
