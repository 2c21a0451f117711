"""Notices fields that state different units. Nothing is converted."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from dcjax._labels.legend import Legend
from dcjax._runtime.reporting import warn
from dcjax._runtime.stored import is_dataset, is_labelled, is_list_of_xarrays

SPELLINGS = {
    "K": r"kelvins?|deg(rees?)?_?K|°K",
    "degC": r"(deg(rees?)?_?|°)?(C|celsius)|℃",
    "m": r"met(er|re)s?",
    "s": r"sec(ond)?s?",
    "h": r"h(ou)?rs?",
    "d": r"days?",
    "Pa": r"pascals?",
    "hPa": r"m(illi)?bars?",
    "%": r"percent",
    "psu": r"psu",
}


def _factors(units: str) -> dict[str, int] | str:
    """The power of each symbol. Text with brackets is not taken apart."""
    if "(" in units:
        return units.replace(" ", "")
    powers = Counter[str]()
    units = re.sub(r"(deg(rees?)?) ", r"\1_", units).translate(str.maketrans("⁻¹²³", "-123"))
    for divided, symbol, power in re.findall(r"(/?)\s*([^\s/*.·^\d-]+|[\d.]+)(?:\^|\*\*)?(-?\d+)?", units):
        usual = next((name for name, forms in SPELLINGS.items() if re.fullmatch(forms, symbol, re.IGNORECASE)), symbol)
        powers[usual] += int(power or 1) * (-1 if divided else 1)
    return {symbol: power for symbol, power in powers.items() if symbol not in ("1", ".")}


def units_differ(own: Any, wanted: Any) -> bool:
    """Whether both are stated, and are not two spellings of one unit, such as `m/s` and `m s-1`."""
    return bool(own and wanted) and _factors(str(own)) != _factors(str(wanted))


def units_of(legend: Legend) -> dict[str | None, str | None]:
    """For each variable, and under None for the whole field if they agree."""
    units = {one.name: one.attrs.get("units") for one in legend.variables}
    return units | {None: next(iter(units.values())) if len(set(units.values())) == 1 else None}


def check_units(values: Any, units: Mapping[str | None, str | None], what: str) -> None:
    """Warn if an xarray, or one in a list, states other units than these."""
    for one in values if is_list_of_xarrays(values) else [values] if is_labelled(values) else []:
        for name, array in (one.data_vars if is_dataset(one) else {None: one}).items():
            if units_differ(own := array.attrs.get("units"), wanted := units.get(name)):
                warn(f"{what} has its {name or 'values'} in the units {own}, and the field in {wanted}; convert them.")
                return


def check_run_units(runs: Sequence[Any], what: str) -> None:
    """Warn if a variable's unit changes from run to run."""
    first = dict[Any, Any]()
    for run, one in enumerate(runs):
        for name, array in (one.data_vars if is_dataset(one) else {"values": one}).items():
            units = str(array.attrs.get("units", ""))
            if units and units_differ(units, first.setdefault(name, units)):
                warn(f"{what} has its {name} in {units} in run {run}, and before that in {first[name]}; convert them.")
                return
