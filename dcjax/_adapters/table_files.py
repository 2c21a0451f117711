"""Tables of inputs, as spreadsheets and other programs write them."""

import os
import re
from itertools import pairwise
from math import isclose
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from dcjax._adapters.table_cells import MAX_BYTES, Row, check_size
from dcjax._adapters.table_columns import column_values
from dcjax._adapters.table_layout import Layout, find_table
from dcjax._inputs.counters import are_whole, surely_counts_runs

if TYPE_CHECKING:
    import pandas


def _contents(file: Path) -> bytes:
    if file.is_dir():
        raise IsADirectoryError(f"{file} is a folder; pass the table's file.")
    if not file.exists():
        raise FileNotFoundError(f"{file} does not exist; check its name, and the working folder {Path.cwd()}.")
    with file.open("rb") as stream:
        data = stream.read(MAX_BYTES + 1)
    check_size(len(data), MAX_BYTES, "bytes")
    if not data.strip():
        raise ValueError("it is empty; export the table again.")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old .xls workbook, or has a password; save it as plain .xlsx or CSV.")
    return data


def _roles(layout: Layout, columns: list[np.ndarray]) -> tuple[list[int], list[int]]:
    """The places of the inputs, and of the columns that number the runs."""
    names = layout.names
    used = [place for place, name in enumerate(names) if name or any(run.cells[place] for run in layout.runs)]
    inputs: list[int] = []
    counters: list[int] = []
    for place in used:
        name, values = names[place], columns[place]
        after_dakota = place == 1 and name == "interface" and names[0].lstrip("%") == "eval_id"
        is_default = place < 2 and all(run.cells[place] == "NO_ID" for run in layout.runs)
        if after_dakota or is_default or (place == 0 and name == "%interface"):
            inputs, counters = [], counters + inputs  # Only the counter comes before Dakota's interface.
            continue
        blank = next((k for k, run in enumerate(layout.runs) if not run.cells[place]), 0)
        if 2 * blank > len(values) and surely_counts_runs(name, values[:blank]):
            raise layout.runs[blank].refusal(f"has no {name!r}, so it may be a statistic; delete it, or number it")
        unnamed = layout.header_line and ((not name and place == used[0]) or re.fullmatch(r"Unnamed: 0(\.\d+)?", name))
        is_index = unnamed and (values.dtype.kind == "O" or are_whole(values))
        is_counter = is_index or name == "%eval_id" or surely_counts_runs(name, values)
        (counters if is_counter else inputs).append(place)
    return (inputs, counters) if inputs else (counters, [])


def _check_names(layout: Layout, inputs: list[int]) -> None:
    seen = set()
    for place in inputs if layout.header_line else ():
        name = layout.names[place]
        if not name or name in seen:
            fault = f"repeats {name!r} in" if name else "has no name for"
            raise ValueError(f"line {layout.header_line} {fault} column {place + 1}; give each column its own name.")
        seen.add(name)


def _check_last_run(runs: list[Row], numbers: dict[int, np.ndarray]) -> None:
    """It gives away totals and means with no known label, and tables of different lengths that stand side by side."""
    last, lists = runs[-1], (values.tolist() for values in numbers.values())
    # In a design of noughts and ones the last value may be the sum too, but it has come before.
    sums = [isclose(sum(rest), end, rel_tol=1e-6) and end not in rest for *rest, end in lists if abs(end) > 0]
    if len(runs) > 3 and sum(sums) > max(1, len(sums) / 2):
        raise last.refusal("is the sum of the rows above; delete it, or move it up if it is a run")
    steps = np.diff([run.line for run in runs])
    for gap in np.flatnonzero(steps > steps[:1])[-1:] + 1:  # With no empty line above, it is a design's centre point.
        if all(isclose(values[:gap].mean(), values[gap], rel_tol=1e-2) for values in numbers.values()):
            raise runs[gap].refusal("is the mean of the rows above; delete it, or move it up if it is a run")
    for left, right in pairwise(numbers):
        divided = right > left + 1 and not any(run.cells[left + 1] for run in runs)
        if divided and not (any(last.cells[: left + 1]) and any(last.cells[left + 1 :])):
            raise last.refusal("fills only one of two tables that stand side by side; keep one")


def read_table(
    path: str | os.PathLike[str],
    *,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> "pandas.DataFrame":
    """Read a table of inputs, with one row for each run, from a text file or an .xlsx workbook.

    The separator, the decimal mark, the header and the units are found from the file. One that can be read in two
    ways raises a `ValueError` with the line and the remedy. The limits are 20 MB and a million cells.

    Args:
        path: The file. Its contents tell its format, and its extension does not matter.
        decimal: The decimal mark, where numbers such as 1,234 leave it open.
        sheet: The name of the sheet, where several hold numbers.
        encoding: That of a text file, where it is neither Unicode nor Windows-1252.

    Returns:
        The inputs, as floats or text. A run counter is the index, and `attrs["units"]` maps names to units.
    """
    try:
        import pandas

        from dcjax._adapters.table_sheets import sheet_rows
        from dcjax._adapters.table_text import text_rows
    except ImportError as cause:
        raise ImportError(f"dcjax.read_table needs {cause.name}; install dcjax's `tables` extra.") from cause
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}; pass '.' or ','.")
    file = Path(path).expanduser()
    try:
        data = _contents(file)
        if data.startswith(b"PK\x03\x04"):
            rows, separator = sheet_rows(data, sheet), ""
        elif sheet is None:
            rows, separator = text_rows(data, str(file), encoding, decimal)
        else:
            raise ValueError("it is not a workbook; leave out sheet=.")
        layout = find_table(rows, separator)
        # Nobody who writes a point between thousands separates cells by commas or spaces.
        columns = column_values(layout.runs, decimal, separator in (",", " "), str(file))
        inputs, counters = _roles(layout, columns)
        _check_names(layout, inputs)
        _check_last_run(layout.runs, {place: columns[place] for place in inputs if columns[place].dtype.kind == "f"})
    except ValueError as fault:
        raise ValueError(f"Cannot read {file}: {fault}") from fault.__cause__

    names = layout.names
    labels: list[str] | list[int] = [names[place] for place in inputs]
    if labels == [str(count) for count in range(len(inputs))] or not layout.header_line:
        labels = list(range(len(inputs)))
    table = pandas.DataFrame({label: columns[place] for label, place in zip(labels, inputs, strict=True)})
    if counters:
        ids = {place: columns[place].astype(int) if are_whole(columns[place]) else columns[place] for place in counters}
        table = table.set_index([pandas.Index(ids[place], name=names[place].lstrip("%") or None) for place in counters])
    table.attrs["units"] = {names[place]: layout.units[place] for place in inputs if layout.units[place]}
    return table
