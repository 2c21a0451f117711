"""From a function of one row to an ONNX model of any number of rows, by jax2onnx."""

from collections.abc import Callable, Sequence

import flax.nnx  # noqa: F401  If it does not suit this JAX, the converter would fail later, and obscurely.
import jax
import jax2onnx
import numpy as np
import onnx
import onnx_ir
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Float
from onnx_ir.passes import common as passes

from dcjax._deploy.portable import portable

OPSET = 21
# Protocol buffers hold 2 GiB, of which the graph itself takes a little.
MOST_BYTES = 2**31 - 2**25


class TooLargeError(Exception):
    """The constants do not fit in one file."""


def converted(of_row: Callable, inputs: int, outputs: Sequence[str]) -> onnx.ModelProto:
    """Its input is `x`. Rows go through a loop, so that memory stays bounded and a row does not depend on its batch."""
    # It is traced out here, since the converter replaces the functions of jax.numpy with narrower ones.
    program = portable(of_row, jax.ShapeDtypeStruct((inputs,), np.float64))
    shapes = [np.shape(kind) for kind in program.out_avals]

    def of_rows(x: Float[Array, "batch inputs"]) -> tuple[Array, ...]:
        # A loop of no steps forgets its results' shapes, so a reshape gives them afterwards.
        rows = jax.lax.map(lambda row: [jax.lax.expand_dims(one, [0]) for one in jaxpr_as_fun(program)(row)], x)
        return tuple(jax.lax.reshape(one, (x.shape[0], *shape)) for one, shape in zip(rows, shapes, strict=True))

    graph: onnx_ir.Model = jax2onnx.to_onnx(
        of_rows,
        inputs=[jax.ShapeDtypeStruct(("batch", inputs), np.float64)],
        input_names=["x"],
        output_names=outputs,
        model_name="dcjax",
        opset=OPSET,
        return_mode="ir",
    )
    passes.LiftSubgraphInitializersToMainGraphPass()(graph)
    passes.RemoveUnusedNodesPass()(graph)
    passes.DeduplicateInitializersPass(size_limit=MOST_BYTES)(graph)
    size = sum(value.const_value.nbytes for value in graph.graph.initializers.values() if value.const_value is not None)
    if size > MOST_BYTES:
        raise TooLargeError(
            f"The model needs {size / 2**30:.1f} GiB, and an ONNX file holds 2 GiB. Export a dcjax.probe or a "
            "dcjax.functional of it, or fit it with a lower Config(rank=...)."
        )
    for value, shape in zip(graph.graph.outputs, shapes, strict=True):
        value.shape = onnx_ir.Shape(["batch", *shape])
    return onnx_ir.to_proto(graph)
