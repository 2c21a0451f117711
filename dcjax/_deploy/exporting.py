"""`export`: the program of `predict` as an ONNX file, which is checked before it is written."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax._deploy.metadata import DESCRIPTION, metadata
from dcjax._deploy.portable import HostCallError
from dcjax._model.files import writing
from dcjax._model.float32 import usable
from dcjax._model.model import Model, check_model, field_shape, moving_body, require_one
from dcjax._predict.domain import inputs_of_runs, known_box
from dcjax._predict.prediction import predict
from dcjax._predict.queries import require_known
from dcjax._predict.shapes import predict_mesh
from dcjax._runtime.processes import spans_processes
from dcjax._runtime.reporting import quietly

Outputs = dict[str, Float[Any, "..."]]
# The check takes this many inputs, or fewer if their fields would have more than so many values.
CHECKED_INPUTS, CHECKED_VALUES = 16, 2**22
# The file may differ from `predict` by this share of an error bar, and by this share of the values themselves.
OF_ERROR_BAR, OF_SIZE = 0.05, 1e-7
# A variance is a difference of large numbers. In an error bar, rounding reaches this share of the field's variation.
OF_VARIATION = 1e-4
ELSEWHERE = "Nothing was written. dcjax.save keeps any model for use in Python."


def _outputs(model: Model, level: int, noise: bool, x: Float[Array, "m inputs"]) -> Outputs:
    found = predict(model, x, level=level, noise=noise)._asdict()
    if moving_body(model, level):
        found["points"] = predict_mesh(model, x, level=level).points
    return found


def _checked_inputs(model: Model, level: int) -> Float[np.ndarray, "m inputs"]:
    """One of the runs, and points all over the box."""
    count = np.clip(CHECKED_VALUES // np.prod(field_shape(model, level), dtype=int), 2, CHECKED_INPUTS)
    unit = np.random.default_rng(0).random((count - 1, len(model.box.centre)))
    return np.vstack([inputs_of_runs(model, level)[:1], known_box(model).filled(unit)])


def _require_alike(found: Outputs, expected: Outputs) -> None:
    """Every value must agree, and the same cells must be masked."""
    mean, deviation = np.nan_to_num(expected["mean"]), np.nan_to_num(np.sqrt(expected["var"]))
    slack = {"mean": OF_ERROR_BAR * deviation + OF_SIZE * abs(mean).max()}
    slack["var"] = slack["mean"] + OF_VARIATION * np.ptp(mean, axis=0).max()
    for name in expected:
        own, wanted = (np.sqrt(one[name]) if name == "var" else one[name] for one in (found, expected))
        allowed = slack[name] if name in slack else OF_SIZE * abs(wanted).max()
        if own.shape != wanted.shape or not np.isclose(own, wanted, rtol=0, atol=allowed, equal_nan=True).all():
            raise RuntimeError(
                f"The exported {name!r} differs from what dcjax predicts, so the conversion is at fault; try other "
                f"versions of jax2onnx and onnxruntime. {ELSEWHERE}"
            )


@contextmanager
def _leaving_no_trace() -> Iterator[None]:
    """jax2onnx 0.20 would leave a `jnp.cumsum` of its own in the user's program, and its imports filter warnings."""
    functions = dict(vars(jnp))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            yield
    finally:
        vars(jnp).update(functions)


@_leaving_no_trace()
def _serialised(outputs: Callable[[Any], Outputs], x: Float[np.ndarray, "m inputs"], notes: dict[str, str]) -> bytes:
    """The file's contents, once onnxruntime has run them on these inputs."""
    try:
        import onnx
        import onnxruntime

        from dcjax._deploy.conversion import TooLargeError, converted
    except ImportError as cause:
        raise ImportError(
            f"dcjax.export lacks a package that it needs ({cause}); install dcjax's `export` extra."
        ) from cause
    expected = {name: np.asarray(value) for name, value in outputs(x).items()}
    names = list(expected)
    try:
        graph = converted(lambda row: [value[0] for value in outputs(row[None]).values()], x.shape[1], names)
        graph.doc_string = graph.graph.doc_string = DESCRIPTION
        onnx.helper.set_model_props(graph, notes)
        contents = graph.SerializeToString()
        found = onnxruntime.InferenceSession(contents, providers=["CPUExecutionProvider"]).run(names, {"x": x})
    except TooLargeError as cause:
        raise ValueError(f"{cause} {ELSEWHERE}") from None
    except HostCallError:
        raise ValueError(
            "The model calls Python as it predicts, as a probe does that looks for positions in a changing shape, and "
            f"ONNX cannot. Export the whole model, or a probe of nodes by their indices. {ELSEWHERE}"
        ) from None
    except Exception as cause:  # The converter and the runtime have no common kind of error.
        raise ValueError(
            "The model has an operation that jax2onnx cannot convert, or that onnxruntime cannot run in float64. If "
            f"it has a kernel of your own, write that with simpler functions. {ELSEWHERE} The cause was: {cause}"
        ) from cause
    _require_alike(dict(zip(names, found, strict=True)), expected)
    return contents


def export(model: Model, path: str | os.PathLike, *, level: int = -1, noise: bool = False) -> None:
    """Write `predict` as an ONNX file, which onnxruntime runs without Python or JAX. It needs the `export` extra.

    The file takes `x`, as float64 `(batch, inputs)`, and gives `mean` and `var`. If the shape changes with the inputs,
    it also gives the `points` of `predict_mesh`. Its metadata describes the inputs and the field. It is run and
    compared with `predict` first, and an existing file stays whole until the new one is.

    Args:
        model: A fitted model, or a `probe` or `functional` of one.
        path: The file to write, such as `"emulator.onnx"`.
        level: The fidelity to predict.
        noise: As in `predict`.
    """
    level = check_model(model, level)
    require_one(model, "export")
    require_known(model, (), "export", "call it outside them")
    if any(map(spans_processes, jax.tree.leaves(model))):
        raise ValueError("model is spread over several processes; save it, and load and export it in one.")
    with writing(Path(path)) as file, jax.enable_x64(True), quietly():
        model = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), usable(model))
        outputs = partial(_outputs, model, level, bool(noise))
        file.write(_serialised(outputs, _checked_inputs(model, level), metadata(model, level, bool(noise))))
