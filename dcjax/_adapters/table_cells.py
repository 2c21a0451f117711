"""The cells of a table file: which hold numbers, and what numbers they are."""

import re
from typing import Literal, NamedTuple

import numpy as np

MAX_BYTES = 20_000_000
MAX_CELLS = 1_000_000
Kind = Literal["number", "missing", "fault", "word"]


class Row(NamedTuple):
    line: int
    cells: list[str]
    text: str
    comment: bool = False

    def refusal(self, reason: str) -> ValueError:
        return ValueError(f"line {self.line}, {self.text[:80]!r}, {reason}.")


class Stored(str):
    """A number that a workbook holds as a number, so that no decimal mark is in question."""


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    fraction = r"\.\d*+" if mark == "." else r",\d++"
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*(?:{fraction})?"
    plain = rf"(?:\d++(?:{fraction})?|[{mark}]\d+)(?:[edq][-+]?\d+)?"
    fortran = rf"\d?[{mark}]\d+[-+]\d{{3}}"  # An exponent of three digits takes the place of the E.
    return re.compile(rf"[-+]?(?:{plain}|{grouped}|{fortran})(?: ?%)?", re.I)


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
INFINITY = re.compile(r"[-+]?inf(inity)?", re.I)
MISSING = re.compile(r"|na|n/a|<na>|[-+]?nan|null", re.I)
OVERFLOW = re.compile(r"\*{3,}")
ERROR = re.compile(r"#¡?[A-Z]{3,}(/0)?[!?]|#N/?[ADV]\b|#{3,}(?=$|[,;\t]\s*-?\d)|Err:\d{3}")
TYPOGRAPHY = str.maketrans("\u2212\u2013\uff0d\uff0e\u2019\u00a0\u2009\u202f", "---.'   ")


def check_size(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ValueError(f"it has more than {limit:,} {what}; save the inputs alone, or read it with pandas.")


def _plain(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(TYPOGRAPHY)


def kind_of(cell: str) -> Kind:
    """A fault stands where a number should: a spreadsheet's error, a formula without a value, or Fortran's stars."""
    plain = _plain(cell)
    if NUMBER["."].fullmatch(plain) or NUMBER[","].fullmatch(plain) or INFINITY.fullmatch(plain):
        return "number"
    if MISSING.fullmatch(cell):
        return "missing"
    return "fault" if ERROR.fullmatch(cell) or OVERFLOW.fullmatch(cell) or cell.startswith("=") else "word"


def _value(cell: str, mark: str) -> float | None:
    plain = _plain(cell)
    if isinstance(cell, Stored) or INFINITY.fullmatch(plain):
        return float(plain)
    found = NUMBER[mark].fullmatch(plain)
    if not found:
        return None
    digits = plain.replace(found["gap"] or "", "").replace(",", ".").rstrip("% ")
    try:
        value = float(digits)
    except ValueError:
        value = float(re.sub(r"[dDqQ]|(?<=\d)(?=[-+])", "e", digits))
    return value / 100 if plain.endswith("%") else value


def readings(cells: list[str]) -> dict[str, np.ndarray]:
    """A column's values under each decimal mark, with NaN where that makes no number of a cell."""
    return {mark: np.array([_value(cell, mark) for cell in cells], float) for mark in NUMBER}
