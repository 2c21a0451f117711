"""A model that is all but exact, so that closed forms judge what is built on it."""

import numpy as np
import pandas as pd
import pytest

import dcjax


@pytest.fixture(scope="session")
def plane():
    """Its field is (a, b, a + b), for inputs within ±6."""
    (x,) = dcjax.nested_design([-6, -6], [6, 6], [16])
    return dcjax.fit([pd.DataFrame(x, columns=["a", "b"])], [np.c_[x, x.sum(1)]])
