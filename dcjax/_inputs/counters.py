"""Columns of a table of inputs that only number the runs."""

import re

import numpy as np

RUN_WORD = r"(run|case|eval(uation)?|design[_ ]?point|dp|trial|experiment|sim(ulation)?|job)"
NUMBER_WORD = r"[-_. ]?(id|index|idx|no\.?|nr\.?|num|number|#)"
COUNTER_NAME = re.compile(rf"{RUN_WORD}({NUMBER_WORD})?|(sample|design|point|row|test){NUMBER_WORD}|#|n[or]\.|№", re.I)
# These may also name an input: ID is an inner diameter, NO a gas, and dp a drop in pressure.
DOUBTFUL_NAME = re.compile(r"id|index|idx|no|nr|dp|sample|design|point|row|test", re.I)
ORDER_WORD = rf"(std|standard|random(i[sz]ed)?|test|{RUN_WORD})[-_. ]*(ord(er)?|seq(uence)?)"
ID_NAME = re.compile(rf"(.*[_ ])?(id|index|run|case|sample|{ORDER_WORD})({NUMBER_WORD})?|Unnamed: \d+", re.I)
RUN_LABEL = re.compile(rf"({RUN_WORD}|sample|design|point|test)[-_.#\s]*\d+( \(current\))?", re.I)
TELLING_ROWS = 8  # A real input may well be 1, 2, 3, 4 in a small study.


def are_whole(values: np.ndarray) -> bool:
    return values.dtype.kind in "iuf" and bool(np.all(np.isfinite(values) & (values == np.round(values))))


def _are_ids(values: np.ndarray) -> bool:
    return are_whole(values) and len(np.unique(values)) == len(values) > 0


def counts_runs(name: str, values: np.ndarray, alone: bool) -> bool:
    """Whether a numeric column seems only to number the runs. `alone` says that the table has no other column."""
    if not _are_ids(values):
        return False
    if any(pattern.fullmatch(name.strip()) for pattern in (COUNTER_NAME, DOUBTFUL_NAME, ID_NAME)):
        return True
    counts_up = values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))
    return counts_up and not alone and len(values) >= TELLING_ROWS


def surely_counts_runs(name: str, values: np.ndarray) -> bool:
    """Whether a column of numbers or text can be taken out of the inputs without asking."""
    doubtful, named = DOUBTFUL_NAME.fullmatch(name), COUNTER_NAME.fullmatch(name)
    if values.dtype.kind == "O":
        labelled = all(RUN_LABEL.fullmatch(str(value)) for value in values)
        return bool(labelled or named or doubtful) and len(set(values)) == len(values)
    if doubtful:  # It must then look like a count too, from which failed runs may be missing.
        return _are_ids(values) and values.min() in (0, 1) and values.max() <= 2 * len(values)
    return bool(named) and _are_ids(values)
