import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streams
from tests.streams.helpers import refusal, stored, values


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(
    numbers=st.lists(st.floats(allow_nan=False), min_size=1, max_size=20),
    form=st.sampled_from(["{!r}", "{:.18e}", "{:.30f}"]),
    decimal=st.sampled_from(".,"),
    stray=st.booleans(),
)
def test_floats_are_exact(numbers, form, decimal, stray):
    cells = ["0.5", *map(form.format, numbers)]
    content = "\n".join(["y", *cells, "off" * stray]).replace(".", decimal)
    assert values(content, pipe=False)["y"] == [*map(float, cells), *["off"] * stray]


def test_types():
    table = streams.read(stored("year,flow,gap,huge,flag\n1871,1.5,,1" + "0" * 25 + ",True\n"))
    assert [kind.kind for kind in table.dtypes[:4]] == ["i", "f", "f", "f"]
    assert table.drop(columns="gap").iloc[0].tolist() == [1871, 1.5, 1e25, "True"]


@pytest.mark.parametrize(
    "mark", ["", "NaN", "nan", "NA", " n/a ", "#N/A", "null", "None", "-", "?"]
)
def test_missing_marks(mark):
    content = f"t,y\n0,{mark}\n1,2\n"
    assert values(content)["y"] == [None, 2]
    assert streams.read(stored(content))["y"].dtype == float


@pytest.mark.parametrize("cell", ["off", "1_000", "0x1F", "1.2.3", "1,5", "1,234", "3 V", "TRUE"])
def test_stray_text_stays_beside_numbers(cell):
    content = f"t;y\n0;0.5\n1;{cell}\n2;2.5\n3;\n"
    assert values(content)["y"] == [0.5, cell, 2.5, None]


@pytest.mark.parametrize(
    ("cells", "separator", "numbers"),
    [
        (["1,234.5", "1,200"], ",", [1234.5, 1200]),
        (["1.234,5", "1.200"], ";", [1234.5, 1200]),
        (["1\xa0234,5", "−2"], ";", [1234.5, -2]),
        (["1,234", "2,500"], ";", [1.234, 2.5]),
        (["1.234", "2.500"], ";", [1.234, 2.5]),
        (["1", "2,5"], "\t", [1, 2.5]),
        (["inf", "-Infinity"], ",", [math.inf, -math.inf]),
    ],
)
def test_notations(cells, separator, numbers):
    content = f"t{separator}y\n" + "".join(f'0{separator}"{cell}"\n' for cell in cells)
    assert values(content)["y"] == numbers


@pytest.mark.parametrize(
    ("content", "with_point", "with_comma"),
    [("t\ty\n0\t990\n1\t1,200\n", 1200, 1.2), ("t;y\n0;990\n1;1.200\n", 1.2, 1200)],
)
def test_an_ambiguous_mark_needs_the_option(content, with_point, with_comma):
    assert "line 3" in refusal(content)
    assert "decimal option" in refusal(content)
    assert values(content, decimal=".")["y"] == [990, with_point]
    assert values(content, decimal=",")["y"] == [990, with_comma]
