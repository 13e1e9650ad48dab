"""Rows on their way to a table. They are in JSON's types and never change, so marks share them."""

import math
from typing import Any, TypeAlias, TypedDict

import numpy as np
import pandas as pd

UNIT = "unit"  # the column that a topic's wildcard may fill


class Date(TypedDict):
    nanoseconds: int
    zoned: bool


Time: TypeAlias = float | Date
Cell: TypeAlias = float | Date | str | None


class Row(TypedDict):
    number: int  # of its first message
    cells: dict[str, Cell]


def instant(time: Time) -> float:
    """What times of one kind are ordered by."""
    return time["nanoseconds"] if isinstance(time, dict) else time


def kind_of(time: Time) -> str:
    if isinstance(time, dict):
        return "a date with a zone" if time["zoned"] else "a date with no zone"
    return "a number"


def is_label(cell: Cell, earlier: Cell) -> bool:
    """The same text in two messages, such as their unit's name, is no second reading."""
    return type(cell) is str and cell == earlier


def value_of(cell: Cell) -> float | pd.Timestamp | str:
    if isinstance(cell, dict):
        return pd.Timestamp(cell["nanoseconds"], tz="UTC" if cell["zoned"] else None)
    return math.nan if cell is None else cell


def table_of(rows: list[Row], columns: list[str]) -> pd.DataFrame:
    cells = [row["cells"] for row in rows]
    return pd.DataFrame(
        {name: _column([each.get(name) for each in cells]) for name in columns},
        index=pd.Index([row["number"] for row in rows], dtype="int64"),
    )


def _column(cells: list[Any]) -> Any:
    kinds = set(map(type, cells))
    if kinds <= {float, type(None)}:
        return np.array(cells, float)
    if kinds == {dict} and len(zoned := {cell["zoned"] for cell in cells}) == 1:
        dates = pd.DatetimeIndex(np.array([cell["nanoseconds"] for cell in cells], "M8[ns]"))
        return dates.tz_localize("UTC" if zoned.pop() else None).array
    return cells if kinds == {str} else [*map(value_of, cells)]
