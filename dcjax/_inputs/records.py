"""The named columns of the tables that are no data frames: Arrow tables, structured arrays and named tuples."""

from typing import Any

import numpy as np


def is_named_tuple(values: Any) -> bool:
    """Whether a tuple has names for its entries."""
    return isinstance(values, tuple) and hasattr(values, "_fields")


def record_columns(values: Any) -> dict[str, Any] | None:
    """The columns of such a table, without the index that pandas may have put among them."""
    if is_named_tuple(values):
        index = "Index" if type(values).__name__ == "Pandas" else None  # A row of DataFrame.itertuples.
        return {name: column for name, column in values._asdict().items() if name != index}
    if hasattr(values, "column_names") and hasattr(values, "schema"):
        indexes = (values.schema.pandas_metadata or {}).get("index_columns", ())
        columns = zip(values.column_names, values.columns, strict=True)
        return {name: column.to_numpy(zero_copy_only=False) for name, column in columns if name not in indexes}
    if isinstance(values, np.ndarray | np.void) and values.dtype.names:
        return {name: values[name] for name in values.dtype.names}
    return None


def without_records(values: Any) -> Any:
    """A table as an array with a column along its last axis. A tuple, like anything else, stays as it is."""
    if isinstance(values, tuple) or (columns := record_columns(values)) is None:
        return values
    stack: Any = np.ma.stack if np.ma.isMaskedArray(values) else np.stack
    return stack(list(columns.values()), axis=-1)
