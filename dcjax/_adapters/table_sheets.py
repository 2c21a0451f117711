"""The rows of an .xlsx workbook."""

import io
import unicodedata
import warnings
import zipfile
import zlib
from typing import Any

import openpyxl

from dcjax._adapters.table_cells import MAX_BYTES, MAX_CELLS, Row, Stored, check_size, kind_of

DAMAGE = (zipfile.BadZipFile, zlib.error, SyntaxError, LookupError, OSError, EOFError, TypeError, RuntimeError)


def _text(cell: Any, source: Any) -> str:
    if cell.value is None:  # A formula that gave "" has the type "str". One that was never worked out has not.
        return "=..." if source.data_type == "f" and cell.data_type != "str" else ""
    return Stored(cell.value) if cell.data_type == "n" else unicodedata.normalize("NFC", str(cell.value)).strip()


def _rows(values: Any, formulas: Any) -> list[Row]:
    what = f"cells in the sheet {values.title!r}, with the empty ones"
    check_size((values.max_row or 0) * (values.max_column or 0), MAX_CELLS, what)
    # Some writers declare too small a sheet, and openpyxl would stop there.
    values.reset_dimensions()
    formulas.reset_dimensions()
    found, width = [], 1
    for line, (cells, sources) in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), 1):
        width = max(width, len(cells))
        check_size(line * width, MAX_CELLS, what)
        found.append(list(map(_text, cells, sources)))
    padded = (cells + [""] * (width - len(cells)) for cells in found)
    return [Row(line, cells, ", ".join(filter(None, cells))) for line, cells in enumerate(padded, 1)]


def _sheets(data: bytes, sheet: str | None) -> dict[str, list[Row]]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(part.file_size for part in archive.infolist()), MAX_BYTES, "bytes when unpacked")
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=cached) for cached in (True, False)
    )
    titles = [each.title for each in values.worksheets]
    if sheet is not None and sheet not in titles:
        raise ValueError(f"it has no sheet {sheet!r}; pass one of {titles} as sheet=.")
    found = {}
    for title in [sheet] if sheet else [title for title in titles if values[title].sheet_state == "visible"]:
        rows = _rows(values[title], formulas[title])
        if any(kind_of(cell) in ("number", "fault") for row in rows for cell in row.cells):
            found[title] = rows
        if len(found) > 1:
            raise ValueError(f"the sheets {list(found)} both hold numbers; pass one of {titles} as sheet=.")
    return found


def sheet_rows(data: bytes, sheet: str | None) -> list[Row]:
    """Of the sheet with this name, or else of the only visible one that holds numbers."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles and the like, which it cannot keep.
            return next(iter(_sheets(data, sheet).values()), [])
    except DAMAGE as cause:
        raise ValueError("it is a damaged workbook, or an archive such as .ods; save it as .xlsx or CSV.") from cause
