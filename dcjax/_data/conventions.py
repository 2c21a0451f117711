"""What the CF conventions say of coordinates: longitudes, epochs and calendars."""

import re
from datetime import timedelta
from typing import Any

import numpy as np
from jaxtyping import Float

from dcjax._data.legend import Coordinate
from dcjax._data.matching import nearest_turn

FULL_TURN = 360.0
# What `Coordinate.numbers` counts for a date that xarray has decoded.
DECODED_UNITS = "seconds since 1970-01-01"
CALENDARS = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}


def _is_angle(coordinate: Coordinate, name: str, direction: str) -> bool:
    units = coordinate.attrs.get("units", "degrees")
    is_named = re.fullmatch(rf"(.*_|r)?({name[:3]}|{name})(_.*)?", coordinate.name, re.IGNORECASE) is not None
    is_named |= coordinate.attrs.get("standard_name", "").endswith(name)
    is_marked = re.fullmatch(rf"degrees?_?({direction}|{direction[0]})", units, re.IGNORECASE) is not None
    return is_marked or is_named and units.lower().startswith(("deg", "°"))


def is_longitude(coordinate: Coordinate) -> bool:
    """Whether this is a longitude in degrees."""
    return _is_angle(coordinate, "longitude", "east") and bool(abs(coordinate.numbers).max() <= 2 * FULL_TURN)


def is_latitude(coordinate: Coordinate) -> bool:
    """Whether this is a latitude in degrees."""
    return _is_angle(coordinate, "latitude", "north") and bool(abs(coordinate.numbers).max() <= FULL_TURN / 4)


def _in_one_piece(longitudes: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """A region that straddles its convention's seam, such as 350° to 10°, on one side of it."""
    values = np.unique(longitudes)
    gaps = np.diff(values, append=values[0] + FULL_TURN)
    is_split = len(gaps) > 1 and gaps.max() > 2 * np.sort(gaps)[-2]
    return np.where(is_split & (longitudes > values[gaps.argmax()]), longitudes - FULL_TURN, longitudes)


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


def are_dates(*coordinates: Coordinate) -> bool:
    """Whether all of these are dates, decoded or not."""
    return all(map(_clock, coordinates))


def periods_of(coordinates: list[Coordinate]) -> list[float | None]:
    """As `match_cells` takes them."""
    return [FULL_TURN if is_longitude(one) else None for one in coordinates]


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
    if is_longitude(reference) and is_longitude(coordinate):
        return nearest_turn(coordinate.numbers, _in_one_piece(reference.numbers), FULL_TURN)
    numbers = on_scale_of(reference, coordinate)
    return None if numbers is None else numbers.astype(float)
