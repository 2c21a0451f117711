"""Run twice at once by test_processes.py: uses a model that spans both processes, and makes one of them fail."""

import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec

import dcjax
from tests import toys

address, rank = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(address, 2, rank)
mesh = jax.make_mesh((2,), ("cells",))
X, CONFIG, (XS, YS) = toys.QUERY, dcjax.Config(rank=8), toys.runs(24, 6)
YS = [toys.lagging(XS[0])[:, :4], YS[1][:, :4]]


def sharded(y):
    return jax.make_array_from_callback(
        y.shape, NamedSharding(mesh, PartitionSpec(None, "cells")), lambda index: y[index]
    )


def results(model, place):
    known, truth = place(toys.lagging(X)[:, :4]), place(toys.field(X)[:, :4])
    prediction, validation = (
        dcjax.predict(model, X, known=known),
        dcjax.leave_one_out(model, XS, list(map(place, YS)), folds=3),
    )
    fields = [
        *prediction,
        *validation[:2],
        dcjax.propagate(model, X, [0.1, 0.9]).quantiles,
        dcjax.metrics.mae_field(prediction.mean, truth),
    ]
    scores = [validation.rmse, dcjax.metrics.rmse(prediction.mean, truth), dcjax.metrics.coverage(*prediction, truth)]
    return fields, [*scores, dcjax.suggest(model, X, [1, 5]).gain, len(dcjax.summary(model))]


ys = list(map(sharded, YS))
model, alone = dcjax.fit(XS, ys, CONFIG), dcjax.fit(XS, YS, CONFIG)
assert model.plan.local  # Its stencils reach into the other process.
(fields, numbers), (expected_fields, expected_numbers) = results(model, sharded), results(alone, np.asarray)
np.testing.assert_allclose([float(number) for number in numbers], expected_numbers, rtol=1e-3)
for field, expected in zip(fields, expected_fields, strict=True):
    (shard,) = field.addressable_shards
    assert shard.data.shape[-2:] == (2, 6)
    np.testing.assert_allclose(shard.data, np.asarray(expected)[shard.index], rtol=1e-3, atol=1e-5)

gathered, gather = [], multihost_utils.process_allgather
multihost_utils.process_allgather = lambda array, **options: gathered.append(array) or gather(array, **options)
dcjax.save(model, "model.npz")
assert Path("model.npz").exists()
assert max(array.size for array in gathered if isinstance(array, jax.Array)) == 24
toys.assert_alike(dcjax.predict(dcjax.load("model.npz"), X), dcjax.predict(alone, X))

broken = YS[1].copy()
broken[2, 3, 0] = np.inf  # In the second process's part.
FAULTS = [
    (ValueError, "run 2 has infinite", lambda: dcjax.fit(XS, [ys[0], sharded(broken)], CONFIG)),
    (ValueError, "run 2", lambda: dcjax.predict(model, XS[1], known=sharded(broken))),
    (ValueError, "run 2", lambda: dcjax.predict(model, XS[1], known=broken if rank else YS[1])),
    (ValueError, "is nan", lambda: dcjax.fit([XS[0], XS[1] * (np.nan if rank else 1)], ys, CONFIG)),
    (ValueError, "differs between", lambda: dcjax.fit([XS[0], XS[1] + rank / 10], ys, CONFIG)),
    (ValueError, "quantiles", lambda: dcjax.propagate(model, X, [2 * rank])),
    (OSError, "folder does not exist", lambda: dcjax.save(model, "missing/model.npz")),
]
for kind, words, call in FAULTS:
    with pytest.raises(kind, match=words):
        call()
# Both are still in step.
assert float(dcjax.metrics.rmse(ys[1] + 1, ys[1])) == pytest.approx(1)
