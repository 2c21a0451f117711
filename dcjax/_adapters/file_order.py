"""The files of a level, in the order of the numbers in their names."""

import glob
import os
import re
from collections.abc import Sequence
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from typing import Any

from dcjax._labels.xarrays import RUN_NAME
from dcjax._runtime.reporting import warn

WHOLE = re.compile(r"([-+]?)(\d+)")
# The points of 1.2.3 and of run.5 are not decimal points.
NUMBER = re.compile(r"([-+]?)((?:(?<!\d\.)\d+\.\d+(?!\.?\d)|(?<![^\W_])\.\d+|\d+)(?:[eE][-+]?\d{1,3}(?!\d))?)")
# Of v0_25 and x.25, but not of 0.5_2.
POINT = re.compile(r"(?<![\d.])(\d+)_(?=\d++(?!\.\d))|(?<=[^\W\d_])\.(?=\d)")


def _numbers(path: str, number: re.Pattern = NUMBER) -> list[tuple[str, str, str]]:
    """The text before each number, its sign and its digits. The last entry has the text that remains."""
    parts = [*number.split(path), "", "0"]
    return list(zip(parts[::3], parts[1::3], parts[2::3], strict=True))


def _keys(paths: Sequence[str], number: re.Pattern = NUMBER) -> dict[str, list[tuple[str, Decimal]]]:
    """For each path, its texts and numbers. A hyphen that follows a word in every name is no minus sign."""
    split = {path: _numbers(path, number) for path in paths}
    unhyphenated = {(k, text) for parts in split.values() for k, (text, sign, _) in enumerate(parts) if sign != "-"}
    keys: dict[str, list[tuple[str, Decimal]]] = {path: [] for path in paths}
    for path, parts in split.items():
        for k, (text, sign, digits) in enumerate(parts):
            follows_word = text[-1].isalnum() if text else k > 0
            is_hyphen = sign == "-" and follows_word and (k, text) not in unhyphenated
            keys[path].append((text + sign, Decimal(digits)) if is_hyphen else (text, Decimal(sign + digits)))
    return keys


def _sorted(paths: Sequence[str], number: re.Pattern = NUMBER) -> list[str]:
    return sorted(sorted(paths), key=_keys(paths, number).__getitem__)


def _is_series(keys: dict[str, list[tuple[str, Decimal]]]) -> bool:
    return len({tuple(text for text, _ in key) for key in keys.values()}) <= 1


def _has_dotted_counters(paths: Sequence[str]) -> bool:
    """Whether there are such as 1.9 and 1.10. Decimals end in a zero only if they are padded to one width."""
    for column in zip(*map(_numbers, paths), strict=False):
        fractions = {digits.partition(".")[2] for _, _, digits in column}
        fractions = {one for one in fractions if one.isdigit() and one != "0"}
        is_ragged = len(set(map(len, fractions))) > 1
        if is_ragged and any(one[-1] == "0" for one in fractions) and all(one[0] != "0" for one in fractions):
            return True
    return False


def _doubt(ordered: Sequence[str]) -> str | None:
    """Why these paths could be meant in another order."""
    keys = _keys(ordered)
    if not _is_series(keys):
        return "the names differ in more than their numbers"
    if _sorted(ordered) != ordered:
        return "a point may part two whole numbers or start decimals"
    if any(keys[first] == keys[second] for first, second in pairwise(ordered)):
        return "two names have the same numbers"
    with_points = [re.sub(r"(?<=\d)[p,](?=\d)", ".", path) for path in ordered]
    if with_points != ordered and _sorted(with_points) != with_points:
        return "a p or a comma may stand for a decimal point"
    with_points = [POINT.sub(lambda found: f"{found[1] or 0}.", path) for path in ordered]
    if _sorted(with_points) != with_points and not _has_dotted_counters(with_points):
        return "an underscore or a point may start decimals"
    for column in zip(*keys.values(), strict=False):
        words, values = {text for text, _ in column}, sorted({value for _, value in column})
        word = re.search(r"([^\W\d_]+)-$", words.pop()) if len(words) == 1 else None
        if word and len(values) > 1 and values[0] >= 0 and not RUN_NAME.fullmatch(word[1]):
            steps = {second - first for first, second in pairwise(values)}
            counts = all(value == int(value) for value in values) and (values[0] <= 1 or 1 in steps)
            if not counts:
                return f"the hyphen after {word[1]!r} may be a minus sign"
    return None


def _matches(pattern: str) -> list[str]:
    found = glob.glob(pattern)  # noqa: PTH207
    ordered = _sorted(found, WHOLE if _has_dotted_counters(found) else NUMBER)
    if doubt := _doubt(ordered):
        warn(
            f"The order of the files {pattern} is ambiguous, since {doubt}. They are taken from {ordered[0]} to "
            f"{ordered[-1]}, as the level's coordinate `file` shows. Pass a list in the order of the rows of inputs."
        )
    return ordered


def paths_of(files: Any) -> list[str]:
    """A pattern's matches come in the order of their numbers, with run2 before run10. A list keeps its order."""
    if isinstance(files, str | os.PathLike):
        return [os.fspath(files)] if Path(files).is_file() else _matches(os.fspath(files))
    paths = list(map(os.fspath, files))
    keys = _keys(paths, WHOLE if _has_dotted_counters(paths) else NUMBER)
    backwards = [(first, second) for first, second in pairwise(paths) if keys[first] > keys[second]]
    if _is_series(keys) and backwards and paths == sorted(paths):
        warn(
            f"files is in alphabetical order, with {' before '.join(backwards[0])}, and runs are paired with rows of "
            "inputs by position. For the order of their numbers, pass a pattern such as 'run*.vtu'."
        )
    return paths
