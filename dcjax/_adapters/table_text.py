"""The rows of a text file: its encoding, its separator and its comments."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import chain, filterfalse, pairwise
from statistics import mode

import charset_normalizer
import clevercsv

from dcjax._adapters.table_cells import ERROR, MAX_CELLS, Row, check_size, kind_of
from dcjax._runtime.reporting import warn

SEPARATORS = "\t;|,:&~^"
SPACES, ONE_COLUMN = " ", "\0"
SAMPLE_LINES, SAMPLE_WIDTH = 40, 1000
TECPLOT = r"(?i:VARIABLES\s*=\s*|(?=TITLE\s*=|ZONE\s+\w+\s*=))"
COMMENT = re.compile(rf"\s*(?:(?:#+(?![#,;\t]| of )|!|//)\s*|%+(?:\s+|$)|{TECPLOT})")
LABEL, NUMBERED = re.compile(r"\s*#\d+[\s,;|]"), re.compile(r"\s*[-+]?\.?\d")
QUOTED = re.compile(r'(?<![^\s,;|])"(?:[^"]|"")*+"(?![^\s,;|])')
NAMES = re.compile(r"[^\s,]+(, [^\s,]+)?|[^,]+,[^\s,][^,]*")  # One or two, unlike a sentence.
# Runs of accents, and Windows-1252's rare letters, are what other code pages look like in it.
NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81-\x84\x86-\x88\x8a-\x90\x98\x9a-\x9f]")
CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
UNUSUAL = re.compile(r"""[^-+.,\deE\t\n ]|\d-""", re.ASCII)
ENCLOSED = re.compile(r'"[^"]*"|\([^()\d]*\)')
DETAIL = re.compile(r"[^\W\d][^,;|\t]{0,40}[:=] [^,;|\t]*$")  # "Runs: 12" tells nothing of the table's separator.
WORD = re.compile(r"""(?:"(?:[^"\\]|\\.)*"|'[^']*'),?(?!\S)|(?i:DP|run|case) \d+(?=  )|[^ \t]+""")


def _encoding(data: bytes, name: str) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = data[::2].count(0), data[1::2].count(0)
    if abs(even - odd) > len(data) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if data.decode(errors="ignore").encode() == data or CONTROL.search(data.decode("latin-1")):
        return "utf-8"
    # A table has too few letters for a detector, which takes "Länge" for Urdu. So it has only the last word.
    if not NOT_WESTERN.search(data):
        return "cp1252"
    letters = [line[:SAMPLE_WIDTH] for line in data.splitlines() if not line.isascii()]
    guess = charset_normalizer.from_bytes(b"\n".join(letters[:SAMPLE_LINES])).best()
    if guess:
        warn(f"{name} is not in UTF-8, and is read as {guess.encoding}. Check its names and text, and pass encoding=.")
    return guess.encoding if guess else "utf-8"


def _decode(data: bytes, encoding: str) -> str:
    if CONTROL.search(data[:SAMPLE_WIDTH].decode(encoding, "replace")):
        raise ValueError("it is a binary file, or in another encoding; save it as CSV or .xlsx, or pass encoding=.")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as fault:
        line, value = data.count(b"\n", 0, fault.start) + 1, data[fault.start : fault.end]
        raise ValueError(f"line {line} holds {value!r}, which is not {encoding}; pass the right encoding=.") from None
    return unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\0", " ").rstrip("\x1a")


def _words(line: str) -> list[str]:
    """Split at runs of spaces. Fortran lets full fields touch, and may write 2*0.5 for a value that repeats."""
    if not UNUSUAL.search(line):  # Most lines, and several times faster.
        return line.split()
    line = re.sub(r"(?<=\d)(?=-\d*\.\d|\*{3})|(?<=\*{3})(?=[-\d])", " ", line)
    line = re.sub(r"(?<!\S)(\d\d?)\*([-.\d]\S*)", lambda found: f"{found[2]} " * int(found[1]), line)
    # A no-break space groups digits, unless it is the only kind.
    words = WORD.findall(re.sub(r"(?<!\d)\s|\s(?!\d{3})" if " " in line else r"\s", " ", line))
    words = [word.rstrip(",") for word in words]
    return [word[1:-1].strip() if word[:1] == word[-1:] and word[:1] in "\"'" else word for word in words]


def _split(line: str, separator: str, quote: str, rest: Iterable[str] = ()) -> list[str]:
    if separator == SPACES:
        return _words(line)
    if quote not in line:
        return [cell.strip() for cell in line.split(separator)]
    lines = chain([line], rest)  # A quoted cell may hold line breaks.
    try:
        cells = next(csv.reader(lines, delimiter=separator, quotechar=quote, skipinitialspace=True))
    except csv.Error as fault:
        raise ValueError(f"{line[:80]!r} cannot be split ({fault}); close its quote.") from None
    return [cell.strip() for cell in cells]


def _has_number(line: str) -> bool:
    return any(kind_of(part) == "number" for part in re.split(rf"""[\s"'{SEPARATORS}]+""", line[:SAMPLE_WIDTH]))


def _joins_numbers(cell: str) -> bool:
    kinds = map(kind_of, re.split(r"\s+|[;|,]", cell))
    return kind_of(cell) == "word" and ("number", "number") in pairwise(kinds)


def _mostly(truths: Iterable[bool]) -> bool:
    found = list(truths)
    return 2 * sum(found) >= len(found) > 0


def _is_one_column(sample: list[str], runs: list[str], comment: str, decimal: str | None) -> bool:
    """Lines such as 1,5 and 1 200 are one number or two, and only the line or the comment above them can tell."""
    bare = [line for line in runs if not re.search(r"[^\W\d]{2}", line)]
    if not bare or 2 * len(bare) < len(runs) or any(kind_of(line) != "number" for line in bare):
        return False
    above = ["", *sample][sample.index(bare[0])]
    if any(" " in line for line in bare):
        return len(above.split()) == 1 and "," not in above
    with_comma = next((line for line in bare if "," in line), None)
    if with_comma is None or decimal == ",":
        return True
    if NAMES.fullmatch(comment) and ("," in comment) != ("," in above) and not re.search(r",\S", above):
        above = "" if above else comment
    if decimal is None and not above:
        raise ValueError(f"{with_comma!r} may be one number or two; pass decimal=',' for one, or decimal='.' for two.")
    return bool(above) and "," not in above


def _separates(separator: str, quote: str, runs: list[str], others: list[str]) -> bool:
    """A check on CleverCSV, which knows no runs of spaces and splits "1,5 2,5" at its commas."""
    spaced = all(" " in run and all(kind_of(word) == "number" for word in run.split() if "," in word) for run in runs)
    if separator == "," and spaced and not any("," in line for line in others):
        return False
    rows = [_split(run, separator, quote) for run in runs]
    return _mostly("number" in map(kind_of, row) and not any(map(_joins_numbers, row)) for row in rows)


def _dialect(lines: list[str], comment: str, decimal: str | None) -> tuple[str, str]:
    """The separator and the quote. CleverCSV chooses among the marks that most lines of numbers have."""
    tabs = {line.rstrip().count("\t") for line in lines}
    if len(tabs) > 1 and min(tabs) and len({len(_words(line)) for line in lines}) == 1:
        return SPACES, '"'  # Columns that are lined up with as many tabs as it takes.
    sample = [ENCLOSED.sub(_mask, line).strip(" ") for line in lines]
    runs, others = list(filter(_has_number, sample)), list(filterfalse(_has_number, sample))
    if _is_one_column(sample, runs, comment, decimal):
        return ONE_COLUMN, '"'
    if runs and len(comment.split()) == len(runs[0].split()):  # It may be the header, and the others titles.
        others = [comment]
    candidates = [mark for mark in SEPARATORS if _mostly(mark in line for line in runs)]
    while candidates:
        found = clevercsv.Detector().detect("\n".join(sample), delimiters=candidates)
        separator = found.delimiter if found and found.delimiter in candidates else candidates[0]
        quote = "'" if found and found.quotechar == "'" else '"'
        if _separates(separator, quote, runs, others):
            return separator, quote
        candidates.remove(separator)
    return SPACES, '"'


def _mask(enclosed: re.Match[str]) -> str:
    """Quotes and brackets hide separators, so that only the kind of their contents matters."""
    return "0.0" if kind_of(enclosed[0].strip('"')) == "number" else "text"


def _comment_mark(line: str, labelled: bool) -> re.Match[str] | None:
    return None if ERROR.match(line.lstrip()) or (labelled and LABEL.match(line)) else COMMENT.match(line)


def _sample(text: str, labelled: bool) -> tuple[list[str], str]:
    """Some rows that are no comments, each on one line. And the comment just above the first that has a number."""
    plain, comment, has_begun = [], "", False
    for line in filter(str.strip, QUOTED.sub(lambda cell: cell[0].replace("\n", " "), text).split("\n")):
        if mark := _comment_mark(line, labelled):
            comment = comment if has_begun else line[mark.end() :][:SAMPLE_WIDTH].strip()
        elif not DETAIL.match(line):
            has_begun = has_begun or _has_number(line)
            comment = comment if has_begun else ""
            plain.append(line)
    return plain[:SAMPLE_LINES] + plain[SAMPLE_LINES :: len(plain) // SAMPLE_LINES + 1], comment


def _continuation(numbered: Iterator[tuple[int, str]], start: int) -> Iterator[str]:
    for _, line in numbered:
        yield line
    raise ValueError(f"line {start} opens a quote that is never closed; close it, or remove it.")


def text_rows(data: bytes, name: str, encoding: str | None, decimal: str | None) -> tuple[list[Row], str]:
    """The rows, and their separator."""
    text = _decode(data, encoding or _encoding(data, name))
    check_size(max(text.count("\n"), text.count("\r")), MAX_CELLS, "lines")
    lines = io.StringIO(text, newline=None).readlines() or [""]
    # Beside runs that start with a number, #1 and #2 are commented out. Elsewhere they are labels.
    labelled = not any(map(NUMBERED.match, lines)) and sum(bool(LABEL.match(line)) for line in lines) > 1
    sample, comment = _sample("".join(lines), labelled)
    declared, starts = re.match(r'"?sep=(.)', lines[0], re.I), [line[:SAMPLE_WIDTH] for line in sample]
    separator, quote = (declared[1], '"') if declared else _dialect(starts, comment, decimal)
    runs = [line for line in sample if _has_number(line)]
    width = mode([len(_split(line, separator, quote)) for line in runs] or [0])
    rows, count, numbered = list[Row](), 0, enumerate(lines, 1)
    for number, line in numbered:
        mark = _comment_mark(line, labelled)
        # "% Cr" is a name, wherever names may hold spaces and the line above does not start so too.
        is_name = mark and "%" in mark[0] and separator != SPACES and not (rows and rows[-1].text.startswith("%"))
        content = line[mark.end() :] if mark and not is_name else line
        content = content if quote in line else re.sub(r"(?<=\d) +[#!] .*", "", content)
        cells = _split(content, separator, quote, () if mark else _continuation(numbered, number))
        if len(cells) != width and (mark or separator == SPACES):
            # Names may hold spaces or units, and NumPy's header need not have the separator of its rows.
            ways = (r"\s{2,}|\t", r"(?:(?<!\d)[,;]|[,;](?!\d))(?!\w*\))", r"\s(?![\[(])")
            others = ([cell.strip().strip(quote) for cell in re.split(way, content.strip())] for way in ways)
            cells = next((other for other in others if len(other) == width and all(other)), cells)
        count += len(cells)
        check_size(count, MAX_CELLS, "cells")
        rows.append(Row(number, cells, line.strip(), bool(mark)))
    return rows[1:] if declared else rows, separator
