"""The table of candidates, and the levels of the tests."""

import math
from typing import NamedTuple

import pandas as pd

# The chance that each family of tests accuses a correct model: about 5 % in all.
LEVELS = {"candidates": 0.025, "intervals": 0.01, "drift": 0.01, "whiteness": 0.005}


class Row(NamedTuple):
    name: str
    meaning: str
    estimate: float = math.nan
    statistic: float = math.nan
    p_value: float = math.nan
    significant: bool = False
    explains: float = math.nan
    held_out: float = math.nan


def tabulate(rows: list[Row]) -> pd.DataFrame:
    order = ["estimate", "statistic", "p_value", "significant", "meaning", "explains", "held_out"]
    table = pd.DataFrame(rows, columns=Row._fields).set_index("name")[order]
    return table.astype(dict.fromkeys(order, float) | {"significant": bool, "meaning": object})
