"""Dates in their usual spellings.

A cell's shape (its text with every digit as 0) gives its format, so pandas never guesses one,
and a cell reads the same whatever its neighbours are.
"""

import calendar
import re
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np
import pandas as pd

from streams.errors import Unreadable

SHAPE = str.maketrans("123456789\n", "000000000?")
MONTH = "|".join(calendar.month_name[1:])
SHORT_MONTH = "|".join(calendar.month_abbr[1:])
SWAPPABLE = "{0}"  # in a format, {0} and {1} are day and month in an order yet to be found
# Only these dates can share a column with one that has nanoseconds.
SPAN = pd.Timestamp("1678-01-01", tz="UTC"), pd.Timestamp("2262-01-01", tz="UTC")

DAYS = {
    r"0000([-/.])00?\1(?:00?)": r"%Y\1%m\1%d",
    r"00?([-/.])00?\1(?:0000)": r"{0}\1{1}\1%Y",
    r"00?/00?/00": "{0}/{1}/%y",
    r"00\.00\.00": "{0}.{1}.%y",
    rf"00?(\.? |-|/|)(?:{SHORT_MONTH})(,? |-|/|)0000": r"%d\1%b\2%Y",
    rf"00?([- ])(?:{SHORT_MONTH})\1(?:00)": r"%d\1%b\1%y",
    rf"00?(\.? )(?:{MONTH})(,? )0000": r"%d\1%B\2%Y",
    rf"(?:{SHORT_MONTH}) 00?(,? )0000": r"%b %d\1%Y",
    rf"(?:{MONTH}) 00?(,? )0000": r"%B %d\1%Y",
}
CLOCK = re.compile(
    r"(?P<gap>T|_|,? +)00?:00(?P<seconds>:00(?:(?P<point>[.,])0{1,9})?)?"
    r"(?P<half> ?[AP]M)?(?P<zone> ?(?:Z|UTC|GMT|[-+]00:?00))?",
    re.IGNORECASE,
)
ISO = re.compile(
    r"(?:0000-00-00[T ]00:00(?::00(?:\.0+)?)?|0{8}T0{6}(?:\.0+)?)(?P<zone>Z|[-+]00(?::?00)?)?"
)


def is_date(cell: str) -> bool:
    return _format(cell.translate(SHAPE)) is not None


class Dates:
    """Reads the dates of one source, which all have day and month in the same order.

    `elsewhere` yields the source's columns of text, for when the cells at hand leave the order
    open.
    """

    def __init__(
        self, dayfirst: bool | None, elsewhere: Callable[[], Iterable["pd.Series[str]"]]
    ) -> None:
        self._dayfirst = dayfirst
        self._elsewhere = elsewhere
        self._zoned: dict[object, bool] = {}

    def parse(self, cells: "pd.Series[str]") -> "pd.Series[pd.Timestamp] | None":
        """Those of the cells that are dates, in UTC if they have a zone; None if none is."""
        parts = []
        for (form, zoned), group in _by_format(cells):
            part = self._either_order(group, form) if SWAPPABLE in form else _parse(group, form)
            if (part := part.dropna()).empty:
                continue
            if self._zoned.setdefault(cells.name, zoned) != zoned:
                raise Unreadable(
                    f"{group[part.index[0]]!r} has {'a' if zoned else 'no'} time zone, unlike the "
                    "dates above it. Give a zone to all of them or to none.",
                    part.index[0],
                )
            parts.append(part if zoned else part.dt.tz_localize(None))
        return pd.concat(parts) if parts else None

    def _either_order(self, cells: "pd.Series[str]", form: str) -> "pd.Series[pd.Timestamp]":
        if self._dayfirst is None:
            self._dayfirst = _find_order([cells])
        if self._dayfirst is None:
            self._dayfirst = _find_order(self._elsewhere())
        if self._dayfirst is None:
            dates = _parse(cells, _ordered(form, dayfirst=True)).dropna()
            if not (unsettled := dates.index[dates.dt.day != dates.dt.month]).empty:
                raise Unreadable(
                    f"{cells[unsettled[0]]!r} may have the day or the month first, and no other "
                    "date settles it. Say which with --dayfirst or --monthfirst "
                    "(in Python, dayfirst=True or False).",
                    unsettled[0],
                )
            return dates
        dates = _parse(cells, _ordered(form, self._dayfirst))
        swapped = _parse(cells[dates.isna()], _ordered(form, not self._dayfirst)).dropna()
        if not swapped.empty:
            raise Unreadable(
                f"{cells[swapped.index[0]]!r} is no date with the "
                f"{'day' if self._dayfirst else 'month'} first, as the others are read. Correct "
                "it, or check --dayfirst or --monthfirst (in Python, dayfirst=True or False).",
                swapped.index[0],
            )
        return dates


def _find_order(columns: Iterable["pd.Series[str]"]) -> bool | None:
    """Whether the day comes first, by a date that can be read one way only."""
    for cells in columns:
        for (form, _), group in _by_format(cells):
            if SWAPPABLE in form:
                by_day = _parse(group, _ordered(form, dayfirst=True)).notna()
                by_month = _parse(group, _ordered(form, dayfirst=False)).notna()
                if not (telling := by_day[by_day != by_month]).empty:
                    return bool(telling.iloc[0])
    return None


def _by_format(cells: "pd.Series[str]") -> list[tuple[tuple[str, bool], "pd.Series[str]"]]:
    # One translation of the whole column is many times faster than one a cell.
    shapes = "\0".join(cells.tolist()).translate(SHAPE).split("\0") if len(cells) else []
    codes, distinct = pd.factorize(np.array(shapes, dtype=object))
    formats: dict[tuple[str, bool], list[int]] = {}
    for code, shape in enumerate(distinct):
        if found := _format(shape):
            formats.setdefault(found, []).append(code)
    return [(found, cells[np.isin(codes, members)]) for found, members in formats.items()]


def _format(shape: str) -> tuple[str, bool] | None:
    """The format for a shape and whether it has a zone, or None if it is not a date's."""
    return _match(shape) if 6 <= len(shape) <= 50 and "00" in shape else None


@lru_cache(maxsize=256)
def _match(shape: str) -> tuple[str, bool] | None:
    if iso := ISO.fullmatch(shape):
        return "ISO8601", bool(iso["zone"])
    for pattern, template in DAYS.items():
        if day := re.match(pattern, shape, re.IGNORECASE):
            if day.end() == len(shape):
                return day.expand(template), False
            if clock := CLOCK.fullmatch(shape, day.end()):
                return day.expand(template) + _clock_format(clock), bool(clock["zone"])
    return None


def _clock_format(clock: re.Match[str]) -> str:
    form = clock["gap"] + ("%I:%M" if clock["half"] else "%H:%M")
    if clock["seconds"]:
        form += ":%S"
    if clock["point"]:
        form += clock["point"] + "%f"
    if clock["half"]:
        form += clock["half"][:-2] + "%p"
    return form + re.sub("[-+].*", "%z", clock["zone"] or "")


def _ordered(form: str, dayfirst: bool) -> str:
    return form.format("%d", "%m") if dayfirst else form.format("%m", "%d")


def _parse(cells: "pd.Series[str]", form: str) -> "pd.Series[pd.Timestamp]":
    dates = pd.to_datetime(cells, format=form, errors="coerce", utc=True, cache=False)
    return dates.where(dates.between(*SPAN))
