"""Where the table is among a file's rows: its names, its units and its runs, without titles and footers."""

import re
from collections import Counter, defaultdict
from itertools import takewhile
from typing import NamedTuple

from dcjax._adapters.table_cells import Row, kind_of
from dcjax._inputs.counters import RUN_LABEL

RULE = re.compile(r"[-=_+:|]{3,}|```\w*|")
SYMBOL = r"[kMGcmµμun]?(m|g|s|N|Pa|W|J|Hz|V|A|K|l|mol|bar|rad|Nm)|°[CF]?|deg(rees?|C|F)?|rpm|[pk]si|ft|in|lbf?|h|min|1"
POWER = rf"({SYMBOL})(\^?-?[\d²³])?"
UNIT = re.compile(rf"\[.*\]|\(.*\)|[-\u2013%$€£]|[Uu]nits?|{POWER}([ */·.]\(?{POWER}\)?)*")
TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|somme)\W*", re.I)
STATISTIC = re.compile(r"(mean|average|avg|median|min(imum)?|max(imum)?|std?\.? ?(dev)?|count|mittelwert)\W*", re.I)
# A comment with a setting or a date, or one of those with which COMSOL starts a file.
REMARK = re.compile(
    r": |(?<![^\s,;])(?!(?i:variables))\w+=|\d[-/.]\d\d?[-/.]\d|\d:\d\d"
    r"|^% (Model|Version|Date|Table|Description|Length unit),"
)
PARAMETER = re.compile(r"\b(P\d+) - (.{1,200}?)(?: \[([^\]]*)\])?(?=[\s,;\"]+P\d+ - |[\s,;\"]*$)")


class Layout(NamedTuple):
    header_line: int | None
    names: list[str]
    units: list[str]
    runs: list[Row]


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]


def _extent(row: Row) -> int:
    return max((place + 1 for place, cell in enumerate(row.cells) if cell), default=0)


def _numeric(row: Row) -> tuple[int, ...]:
    return tuple(place for place, cell in enumerate(row.cells) if kind_of(cell) in ("number", "fault"))


def _count(row: Row, kind: str) -> int:
    return sum(kind_of(cell) == kind for cell in row.cells)


def _is_units(row: Row) -> bool:
    cells = _filled(row)
    others = [cell for cell in cells if not UNIT.fullmatch(cell)]
    has_numbers = any(kind_of(cell) != "word" for cell in others) or set(cells) - {"-"} == {"1"}
    return 2 * len(others) < len(cells) and not has_numbers


def _is_remark(row: Row) -> bool:
    has_key = any(cell.endswith(":") or cell == "=" for cell in row.cells)
    return bool(has_key or _numeric(row) or (row.comment and REMARK.search(row.text)))


def _can_name(row: Row, run: Row) -> bool:
    """Whether a row has a name for each of a run's cells, but perhaps for the first."""
    places = [place for place, cell in enumerate(run.cells) if cell]
    covers = max(places) < _extent(row) <= len(run.cells) and all(row.cells[place] for place in places[1:])
    return covers and not _is_remark(row) and _count(row, "word") > 0


def _with_row_names(row: Row, runs: list[Row]) -> Row:
    """R leaves its row names out of the header. Unquoted ones must count up, and not be halves of decimal numbers."""
    if len(row.cells) + 1 != len(runs[0].cells) or not row.cells[-1] or not runs[0].cells[-1]:
        return row
    labels = [run.cells[0] for run in runs]
    counted = labels in (_counting(0, len(runs)), _counting(1, len(runs))) and not re.match(r"\d+,", runs[0].text)
    quoted = row.text.startswith('"') and all(run.text.startswith('"') for run in runs)
    return row._replace(cells=["", *row.cells]) if counted or quoted else row


def _counting(start: int, length: int) -> list[str]:
    return [str(start + step) for step in range(length)]


def _has_default_labels(first: Row, others: list[Row]) -> bool:
    """pandas names columns 0, 1, 2 if nobody else has, which looks like a run."""
    if others and first.cells == ["", *_counting(0, len(first.cells) - 1)]:
        return all(run.cells[0] for run in others)
    if not others or first.cells != _counting(0, len(first.cells)):
        return False
    if any(cell.lstrip("-").isdigit() for run in others for cell in run.cells):
        return False
    if len(first.cells) < 3:
        raise first.refusal("may be a run, or the labels that pandas gives columns; give the columns names")
    return True


def _header(above: list[Row], run: Row, separator: str) -> Row | None:
    """The lowest row that can name the columns. Another that could as well is a reason to refuse."""
    heads = [row for row in above if _can_name(row, run)]
    comments = [row for row in above if row.comment and not _is_remark(row)]
    if comments and comments[-1] not in heads and not _is_units(comments[-1]):  # The comments are prose.
        heads = [row for row in heads if not row.comment]
    if len(heads) > 1 and heads[-2].line + 1 == heads[-1].line and _is_units(heads[-1]):
        heads.pop()
    heads = [row for row in heads if not row.comment or separator in row.text] or heads
    if heads and not heads[-1].comment:
        heads = [row for row in heads if not row.comment]
    if len(heads) > 1:
        upper, lower = heads[-2:]
        unbroken = above.index(lower) - above.index(upper) == lower.line - upper.line
        is_groups = len(set(_filled(upper))) < len(_filled(upper))  # Names that repeat are of groups of columns.
        if (unbroken or lower.comment != upper.comment) and not is_groups:
            remedy = "put units in brackets, or delete the line that has no names"
            raise lower.refusal(f"may be the header, and so may line {upper.line}; {remedy}")
    return heads[-1] if heads else None


def _is_footer(row: Row, run: Row, apart: bool) -> bool:
    """Whether a row at the end is a total or a remark. `apart` says that an empty line sets it off from the runs."""
    label = _filled(row)[0]
    if kind_of(label) != "word":
        return False
    over = dict(enumerate(run.cells)).get(row.cells.index(label), "")
    leaves_the_count = RUN_LABEL.fullmatch(over) and not RUN_LABEL.match(label)
    may_be_run = kind_of(over) == "word" and not apart and not leaves_the_count
    if STATISTIC.fullmatch(label) and may_be_run:
        raise row.refusal("may be a run or a statistic; rename it, or put an empty line above statistics")
    if TOTAL.fullmatch(label) or STATISTIC.fullmatch(label):
        return True
    is_ragged, is_lone = len(row.cells) != len(run.cells), len(_filled(row)) == 1
    is_keyed, is_sentence = re.search(r":( |$)", label), len(label.split()) > 3
    if is_lone and is_sentence and may_be_run and not (is_ragged or is_keyed):
        raise row.refusal("may be a run or a remark; fill in its numbers, or put an empty line above remarks")
    may_be_run |= is_lone and not apart and _count(run, "word") > 0  # It may have only its label or its material.
    is_wordy = len(_numeric(row)) < _count(row, "word") or label.endswith(":")
    return bool(is_wordy and (is_keyed or is_sentence or apart or (is_ragged and not may_be_run)))


def _without_footer(body: list[Row], run: Row) -> list[Row]:
    end = len(body)
    while end > 1 and _is_footer(body[end - 1], run, apart=True):
        end -= 1
    # Up to the first empty line a row may still be a run. Some files have an empty line after each.
    spacing = body[1].line - body[0].line if end > 1 else 1
    gap = next((place for place in range(end, len(body)) if body[place].line - body[place - 1].line > spacing), None)
    kept = body[:gap]
    while len(kept) > 1 and _is_footer(kept[-1], run, apart=False):
        kept.pop()
    return kept


def _check_shape(header: Row | None, runs: list[Row], run: Row) -> int:
    """The number of columns."""
    usual, words = len(run.cells), _count(run, "word")
    width = _extent(header) if header else min(max(map(_extent, runs)), usual)
    for row in runs:
        # Where rows end in a separator, one that has lost a cell is as long as the header.
        short = len(row.cells) < width or (len(row.cells) < usual and not row.cells[-1])
        if short or _extent(row) > width:
            fault = f"has {_extent(row)} cells, and the table has {width} columns"
            remedy = "give each column one name and one cell, quote cells that hold the separator, and keep one table"
            raise row.refusal(f"{fault}; {remedy}")
        if not any(map(str.isdigit, row.text)) and _count(row, "word") > words + 1:
            raise row.refusal("has text for numbers; keep one table, name each column, and empty a failed run's cells")
    return width


def _with_parameters(codes: list[str], units: list[str], comments: list[Row]) -> tuple[list[str], list[str]]:
    """Workbench calls its columns P1, P2, and gives their names and units in a comment."""
    found = {code: (name, unit) for row in comments for code, name, unit in PARAMETER.findall(row.text)}
    uses = Counter(name for name, _ in found.values())
    names = {code: name if uses[name] == 1 else f"{code} - {name}" for code, (name, _) in found.items()}
    units = [found[code][1] or unit if code in found else unit for code, unit in zip(codes, units, strict=True)]
    return [names.get(code, code) for code in codes], units


def _usual_runs(rows: list[Row]) -> list[Row]:
    """The rows of the shape that holds most of the numbers."""
    shapes = defaultdict(list)
    for row in rows:
        shapes[_numeric(row), len(row.cells)].append(row)
    numeric, length = max(shapes, key=lambda shape: len(shapes[shape]) * len(shape[0]), default=((), 0))
    if not numeric:
        raise ValueError("it has no row of numbers outside its comments; pass a table with one row for each run.")
    return shapes[numeric, length]


def _start(above: list[Row], header: Row | None) -> int:
    """The place of the first row after the titles and the header."""
    titles = takewhile(lambda row: row.comment or len(_filled(row)) == 1 == _count(row, "word"), above)
    start = above.index(header) + 1 if header else len(list(titles))
    for place, row in enumerate(above):
        if re.match(r"ZONE\s.*=\s*BLOCK", row.text, re.I):
            raise row.refusal("starts a Tecplot zone that lists one column after another; write it with POINT packing")
        if place < start and not row.comment and _count(row, "number") > _count(row, "word"):
            raise row.refusal("holds numbers above the table; keep one table, or start the line with #")
    return start


def _body(rows: list[Row], heads: list[Row], run: Row) -> list[Row]:
    """The runs among the rows below the header, without comments, repeated headers and the footer."""
    for row in rows if kind_of(run.cells[0]) == "word" else ():
        if row.comment and re.match(r"#\w", row.text) and _numeric(row)[-1:] == _numeric(run)[-1:]:
            raise row.refusal("may be a run or a comment; quote its first cell, or put a space after the #")
    repeats = list(map(_filled, heads))
    plain = [row for row in rows if not row.comment and _filled(row) not in repeats]
    body = _without_footer(plain, run)
    if not heads and _count(run, "word") and 2 * len(body) <= len(plain):
        raise body[0].refusal("may be a title, but no table is found below it; delete the title and the footer")
    return body


def find_table(rows: list[Row], separator: str) -> Layout:
    """Every row between the header and the footer is a run or a fault, so that none is skipped for being odd."""
    rows = [row for row in rows if not all(RULE.fullmatch(cell) for cell in row.cells)]
    runs = _usual_runs([row for row in rows if not row.comment])
    run, first, numeric = runs[0], rows.index(runs[0]), _numeric(runs[0])
    nearest = first - 2 if first > 1 and _is_units(rows[first - 1]) else first - 1
    above = [_with_row_names(row, runs) if place >= nearest else row for place, row in enumerate(rows[:first])]
    header = _header(above, run, separator.strip(" \0"))  # Spaces tell no header from a comment.
    start = _start(above, header)
    units = above[start] if header and start < first and _is_units(above[start]) else None
    if units and not any(cell for place, cell in enumerate(units.cells) if place in numeric):
        units = None  # A run that lacks its numbers, and whose text is A or N.
    body = _body(rows[start:], [row for row in (header, units) if row], run)
    if not header and _has_default_labels(body[0], body[1:]):
        header, body = body[0], body[1:]
    width = _check_shape(header, body, run)
    if units and len(units.cells) < width:
        raise units.refusal("has fewer units than there are columns; write - for a column that has none")
    bare = [cell[1:-1] if cell.startswith(("[", "(")) else cell for cell in units.cells] if units else [""] * width
    names = header.cells if header else [""] * width
    body = [row._replace(cells=row.cells[:width]) for row in body]
    return Layout(header.line if header else None, *_with_parameters(names[:width], bare[:width], above), body)
