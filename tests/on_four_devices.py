"""Run by test_scale.py in a process with four devices: fits sharded fields and checks that they stay sharded."""

import sys
import warnings

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import dcjax
from tests import toys

jax.config.update("jax_enable_x64", True)
xs, ys = toys.runs(24, 8)
sharding = NamedSharding(jax.make_mesh((4,), ("cells",)), PartitionSpec(None, "cells"))
model = dcjax.fit(xs, [jax.device_put(y[:, :4], sharding) for y in ys])
prediction = dcjax.predict(model, toys.QUERY)
for array in (model.bases[0].vectors, *prediction, dcjax.predict_mean(model, toys.QUERY)):
    assert [shard.data.shape[1:] for shard in array.addressable_shards] == [(1, 6)] * 4
assert "all-gather" not in jax.jit(dcjax.predict).lower(model, toys.QUERY).compile().as_text()
single = jax.device_get(model)
np.testing.assert_allclose(prediction.var, dcjax.predict(single, toys.QUERY).var, rtol=1e-3)
gappy = [y[:, :4].copy() for y in ys]
gappy[1][:3, 2:, 3:], gappy[1][:, 0, 0] = np.nan, 1e20
with warnings.catch_warnings(action="ignore"):
    found = [dcjax.predict(dcjax.fit(xs, fields), toys.QUERY) for fields in (jax.device_put(gappy, sharding), gappy)]
toys.assert_alike(*found)
dcjax.save(model, sys.argv[1])
print("sharded")
