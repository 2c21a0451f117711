"""Users' names stay text, in results, files and pictures."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import dcjax
from dcjax import plot
from tests import toys

(_, X), (_, Y) = toys.runs(24, 8)


def written(result, folder):
    result.to_netcdf(folder / "result.nc")
    return xr.load_dataset(folder / "result.nc")


@pytest.mark.filterwarnings("ignore:coordinate .* has a space in its name")
@pytest.mark.parametrize("names", [("mean", "var"), ("%load", "U(m/s)"), ("a/b", "a per b"), ("run", " T ")], ids=str)
def test_any_input_name_reaches_a_netcdf_file(names, tmp_path):
    table = pd.DataFrame(X, columns=names)
    model = dcjax.fit([table], [Y])
    prediction = dcjax.predict(model, table)
    found = written(dcjax.to_xarray(model, prediction, table), tmp_path)
    np.testing.assert_array_equal([found["mean"], found["var"]], prediction)
    inputs = {own.attrs.get("long_name", name): own for name, own in found.variables.items()}
    np.testing.assert_array_equal(np.transpose([inputs[name] for name in names]), X)


def test_so_does_any_name_in_a_field(tmp_path):
    place = {"x [m/s]": np.linspace(0, 1, 5), "mean": np.arange(6.0)}
    array = xr.DataArray(Y, place, ("run", *place), "U(m/s)")
    model = dcjax.fit([X], [array])
    prediction = dcjax.predict(model, X)
    found = written(dcjax.to_xarray(model, prediction), tmp_path)
    np.testing.assert_array_equal(found["mean_"], prediction.mean)
    assert (found["var"].dims, found["x [m per s]"].long_name) == (("run", "x [m per s]", "mean"), "x [m/s]")
    assert written(dcjax.to_xarray(model, prediction.mean), tmp_path)["U(m per s)"].long_name == "U(m/s)"
    model = dcjax.fit([X], [xr.Dataset({"%load": array, "U(m/s)": 2 * array})])
    found = written(dcjax.to_xarray(model, dcjax.predict(model, X)), tmp_path)
    np.testing.assert_allclose(found["U(m per s)_mean"], 2 * found["_%load_mean"], atol=1e-6)
    assert found["_%load_mean"].long_name == "mean of %load"


def test_a_dollar_sign_is_drawn_as_one(tmp_path):
    names, labels = ["cost $ (10% of $)", "$_"], ["$1 to $2", "$5% $", "a", "b", "c"]
    price = ("price", np.arange(6.0), {"long_name": "from $", "units": "$"})
    field = xr.DataArray(
        Y, {"band": labels, "price": price}, ("run", "band", "price"), "in $, 5% level", {"units": "$"}
    )
    model = dcjax.fit([pd.DataFrame(X, columns=names)], [field])
    first = plot.sensitivity(dcjax.sobol_indices(model, toys.LOW, toys.HIGH, samples=64))[0]
    image, line, slices = plot.field(field[0]), plot.field(field[0, 0]), plot.slices(field[0], [0, 1])
    for ax in (first, image, line, slices[0]):
        ax.figure.savefig(tmp_path / "picture.png")
    for text, words in (
        (first.title, names[0]),
        (image.xaxis.label, "from $ ($)"),
        (image.get_yticklabels()[0], labels[0]),
        (image.images[0].colorbar.ax.yaxis.label, "in $, 5% level ($)"),
        (slices[0].title, labels[0]),
    ):
        assert text.get_text().startswith(words)
        assert not text.get_parse_math()
    assert plot.field(field[0, 0].rename("u").assign_attrs(units="m s$^{-1}$")).yaxis.label.get_parse_math()
    pyplot.close("all")
