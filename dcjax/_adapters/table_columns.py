"""The values of a table's columns: numbers, with the decimal mark that the file shows, or text."""

import numpy as np

from dcjax._adapters.table_cells import OVERFLOW, Row, kind_of, readings
from dcjax._runtime.reporting import warn


def _cell(run: Row, place: int) -> str:
    return f"line {run.line} holds {run.cells[place][:80]!r} in column {place + 1}"


def _is_numeric(runs: list[Row], place: int, name: str) -> bool:
    by_kind: dict[str, list[Row]] = {"number": [], "missing": [], "fault": [], "word": []}
    for run in runs:
        by_kind[kind_of(run.cells[place])].append(run)
    numbers, words, faults = by_kind["number"], by_kind["word"], by_kind["fault"]
    for run in faults:
        if run.cells[place].startswith("="):
            raise ValueError(f"{_cell(run, place)}, a formula with no stored value; save the file from a spreadsheet.")
        if not OVERFLOW.fullmatch(run.cells[place]):
            raise ValueError(f"{_cell(run, place)}, a spreadsheet's error; mend the cell, or empty it.")
    # Among materials, 316 is a name too.
    if words and (len(numbers) >= len(words) or not all(run.cells[place].isdigit() for run in numbers)):
        remedy = "write a plain number or empty the cell, or give every cell a letter if the column is text"
        raise ValueError(f"{_cell(words[0], place)}, where other rows have numbers; {remedy}.")
    if faults and not words:
        warn(
            f"{name}: {_cell(faults[0], place)}, a number too wide for its field. It is read as NaN; widen the format."
        )
    return not words


def column_values(runs: list[Row], decimal: str | None, point_is_likely: bool, name: str) -> list[np.ndarray]:
    """Floats, or objects for text. A column's own numbers decide its decimal mark, and else the other columns'."""
    texts = [list(cells) for cells in zip(*(run.cells for run in runs), strict=True)]
    numeric = {place: readings(cells) for place, cells in enumerate(texts) if _is_numeric(runs, place, name)}
    # For each column and mark, the runs whose numbers that mark cannot read.
    failures = {
        place: {mark: np.flatnonzero(np.isnan(both[mark]) & ~np.isnan(both[other])) for mark, other in (".,", ",.")}
        for place, both in numeric.items()
    }
    possible = {place: [mark for mark in decimal or ".," if not len(failures[place][mark])] for place in numeric}
    shown = {marks[0] for marks in possible.values() if len(marks) == 1}
    columns = [np.array([np.nan if cell in ("", "NA") else cell for cell in cells], object) for cells in texts]
    for place, both in numeric.items():
        marks = possible[place]
        if not marks:
            cells = " and ".join(_cell(runs[failures[place][mark][0]], place) for mark in decimal or ".,")
            fault = f"which does not fit decimal={decimal!r}" if decimal else "which have different decimal marks"
            raise ValueError(f"{cells}, {fault}; write every number with the same mark.")
        differ = np.flatnonzero(np.abs(np.nan_to_num(both["."]) - np.nan_to_num(both[","])) > 0)
        if len(marks) > 1 and len(differ):
            if len(shown) == 1:
                marks = list(shown)
            elif not point_is_likely or any("," in cell for cell in texts[place]):
                remedy = "pass decimal='.' or decimal=','"
                raise ValueError(f"{_cell(runs[differ[0]], place)}, which may have thousands or decimals; {remedy}.")
        columns[place] = both[marks[0]]
    return columns
