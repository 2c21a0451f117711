"""What the CF conventions say of coordinates: longitudes, epochs and calendars."""

import re
from datetime import timedelta
from typing import Any

import numpy as np
from jaxtyping import Float

from dcjax._labels.legend import Coordinate
from dcjax._labels.matching import nearest_turn

# What `Coordinate.numbers` counts for a date that xarray has decoded.
DECODED_UNITS = "seconds since 1970-01-01"
CALENDARS = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}


def _turn(coordinate: Coordinate, name: str, direction: str) -> float | None:
    """A full turn in its own units, if this is a latitude or a longitude."""
    units = coordinate.attrs.get("units", "degrees").lower()
    is_named = re.fullmatch(rf"(.*_|r|x)?({name[:3]}|{name})(_.*|cell|vertex)?", coordinate.name, re.IGNORECASE)
    is_marked = re.fullmatch(rf"degrees?_?({direction}|{direction[0]})", units)
    if not (is_marked or is_named or coordinate.attrs.get("standard_name", "").endswith(name)):
        return None
    turn = 360.0 if units.startswith(("deg", "°")) else 2 * np.pi if units.startswith("rad") else None
    return turn if turn and abs(coordinate.numbers).max() <= turn * (2 if name == "longitude" else 0.2501) else None


def longitude_turn(coordinate: Coordinate) -> float | None:
    """360 or 2π for a longitude, and None for anything else."""
    return _turn(coordinate, "longitude", "east")


def latitude_turn(coordinate: Coordinate) -> float | None:
    """The same for a latitude."""
    return _turn(coordinate, "latitude", "north")


def role_of(coordinate: Coordinate) -> str | None:
    """What it is, if that is known whatever its name."""
    if _clock(coordinate):
        return "date"
    return "longitude" if longitude_turn(coordinate) else "latitude" if latitude_turn(coordinate) else None


def _in_one_piece(longitudes: Float[np.ndarray, "*shape"], turn: float) -> Float[np.ndarray, "*shape"]:
    """A region that straddles its convention's seam, such as 350° to 10°, on one side of it."""
    values = np.unique(longitudes)
    gaps = np.diff(values, append=values[0] + turn)
    is_split = len(gaps) > 1 and gaps.max() > 2 * np.sort(gaps)[-2]
    return np.where(is_split & (longitudes > values[gaps.argmax()]), longitudes - turn, longitudes)


def _clock(coordinate: Coordinate) -> tuple[str, str] | None:
    """The units and the calendar of a coordinate's numbers, if they are dates."""
    if coordinate.values.dtype.kind == "M":
        return DECODED_UNITS, "proleptic_gregorian"
    units = DECODED_UNITS if coordinate.calendar else coordinate.attrs.get("units", "")
    calendar = (coordinate.calendar or coordinate.attrs.get("calendar", "standard")).lower()
    return (units, CALENDARS.get(calendar, calendar)) if " since " in units.lower() else None


def _in_calendar(dates: list[Any], calendar: str) -> list[Any]:
    """The same dates in another calendar. If it lacks some, such as 30 February, each month is stretched to fit."""
    import cftime

    months = [cftime.datetime(date.year, date.month, 1, calendar=calendar) for date in dates]
    spans = [date - date.replace(day=1, hour=0, minute=0, second=0, microsecond=0) for date in dates]
    if any(span >= timedelta(month.daysinmonth) for month, span in zip(months, spans, strict=True)):
        spans = [
            span * (month.daysinmonth / date.daysinmonth)
            for date, month, span in zip(dates, months, spans, strict=True)
        ]
    return [month + span for month, span in zip(months, spans, strict=True)]


def _on_clock(numbers: np.ndarray, own: tuple[str, str], wanted: tuple[str, str]) -> Float[np.ndarray, "*shape"] | None:
    """None if the dates cannot be worked out, as for months since some day."""
    try:
        import cftime

        dates = _in_calendar(list(cftime.num2date(numbers.ravel(), *own)), wanted[1])
        return np.asarray(cftime.date2num(dates, *wanted), float).reshape(numbers.shape)
    except (ImportError, ValueError, OverflowError):
        return None


def on_scale_of(reference: Coordinate, coordinate: Coordinate) -> Float[np.ndarray, "*shape"] | None:
    """A coordinate's numbers, from the reference's epoch and in its calendar. None if dates cannot be converted.

    Floats keep their type, which tells how they were rounded.
    """
    own, wanted = _clock(coordinate), _clock(reference)
    if own and wanted and own != wanted:
        return _on_clock(coordinate.numbers, own, wanted)
    return coordinate.values if coordinate.values.dtype.kind == "f" else coordinate.numbers


def positions_beside(reference: Coordinate, coordinate: Coordinate) -> Float[np.ndarray, "*shape"] | None:
    """`on_scale_of`, and with longitudes in the reference's convention, so that one can interpolate between the two."""
    if (turn := longitude_turn(reference)) and turn == longitude_turn(coordinate):
        return nearest_turn(coordinate.numbers, _in_one_piece(reference.numbers, turn), turn)
    numbers = on_scale_of(reference, coordinate)
    return None if numbers is None else numbers.astype(float)
