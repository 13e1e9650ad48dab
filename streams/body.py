"""Which records are rows of the table, and their fields, by pandas' C parser."""

import io
import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from streams.errors import Unreadable, excerpt
from streams.layout import Layout
from streams.numerals import MISSING
from streams.records import COMMENT, WHITESPACE, Batch, filled_width, split, unclosed_quote

EMPTY_BATCH_ROWS = 100_000
# From 3.1 on, pandas always rounds correctly, and warns about the option.
PANDAS_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if PANDAS_VERSION < (3, 1) else {}


def data_rows(batches: Iterable[Batch], layout: Layout) -> Iterator[Batch]:
    """The records below the header, less comments and the empty rows that mean nothing.

    Where a row's place is its only time, an empty row is a missing sample. It waits for a later
    row, as spreadsheets and editors leave empty rows at the end.
    """
    filler = f'{layout.separator} \t\xa0"'
    unusual_start = re.compile(rf"\n[\n#{re.escape(filler)}]")
    waiting: list[range] = []
    for batch in batches:
        batch = batch[bisect_right(batch.lines, layout.preamble) :]
        empty_tail: Iterable[int] = ()
        if unusual_start.search("\n".join(["", *batch.records, ""])):
            batch = batch.where([_is_row(record, filler, layout) for record in batch.records])
            end = len(batch)
            while end and not batch.records[end - 1].strip(filler):
                end -= 1
            batch, empty_tail = batch[:end], batch.lines[end:]
        if batch:
            yield from (Batch([""] * len(lines), lines) for lines in waiting)
            waiting.clear()
            yield batch
        for line in empty_tail:
            if waiting and waiting[-1].stop == line and len(waiting[-1]) < EMPTY_BATCH_ROWS:
                waiting[-1] = range(waiting[-1].start, line + 1)
            else:
                waiting.append(range(line, line + 1))


def parse(batch: Batch, layout: Layout, decimal: str, as_text: Iterable[str]) -> pd.DataFrame:
    """The fields by line: numbers where a column holds nothing else, and otherwise text."""
    types = dict.fromkeys(as_text, "object")
    table = _read_csv(batch, layout, decimal, types)
    if table is None:
        batch = Batch([_trimmed(record, line, layout) for line, record in batch], batch.lines)
        if (table := _read_csv(batch, layout, decimal, types)) is None:
            raise _first_unclosed_quote(batch, layout)
    if layout.separator == WHITESPACE:
        _refuse_short_rows(batch.where(table.iloc[:, -1].isna().tolist()), layout)
    # pandas makes its own of True and of huge integers; their text is wanted.
    others = [name for name, kind in table.dtypes.items() if kind not in (np.int64, np.float64)]
    if set(others) <= set(types):
        return table
    return parse(batch, layout, decimal, [*types, *map(str, others)])


def _is_row(record: str, filler: str, layout: Layout) -> bool:
    if record.strip(filler):
        return not COMMENT.match(record)
    if layout.timed:
        return False
    return len(layout.columns) == 1 or layout.separator in record.replace(WHITESPACE, "")


def _read_csv(
    batch: Batch, layout: Layout, decimal: str, types: dict[str, str]
) -> pd.DataFrame | None:
    # A first row of zeros fixes the width: pandas would make an index of a longer row's excess.
    zeros = layout.separator.join("0" * len(layout.columns))
    try:
        table: pd.DataFrame = pd.read_csv(
            io.BytesIO("\n".join([zeros, *batch.records, ""]).encode()),
            sep=r"\s+" if layout.separator == WHITESPACE else layout.separator,
            names=layout.columns,
            dtype=types,
            decimal=decimal,
            na_values=list(MISSING),
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **EXACT_FLOATS,
        )
    except pd.errors.ParserError:
        return None
    if len(table) != len(batch) + 1:
        return None
    lines = batch.lines
    index = np.arange(lines.start, lines.stop) if isinstance(lines, range) else np.array(lines)
    return table.iloc[1:].set_axis(pd.Index(index, name="line"))


def _trimmed(record: str, line: int, layout: Layout) -> str:
    """The record without trailing separators, the one harmless way to be too long."""
    width, separator = len(layout.columns), layout.separator
    record = record.rstrip(separator + " ")
    if separator != WHITESPACE and record.count(separator) < width:
        return record
    fields = split(record, separator)
    if (count := filled_width(fields)) > width:
        raise Unreadable(
            f"{excerpt(record)} has {count} fields, but the table has {width} "
            f"({excerpt(', '.join(layout.columns))}). Quote any value that holds the separator, "
            f"or set the separator option if it is not {separator!r}.",
            line,
        )
    if len(fields) <= width:
        return record
    return separator.join('"' + field.replace('"', '""') + '"' for field in fields[:width])


def _first_unclosed_quote(batch: Batch, layout: Layout) -> Unreadable:
    for line, record in batch:
        if '"' in record and _read_csv(Batch([record], [line]), layout, ".", {}) is None:
            return unclosed_quote(record, line)
    return Unreadable("the rows from here on cannot be split. Check the separator.", batch.lines[0])


def _refuse_short_rows(suspects: Batch, layout: Layout) -> None:
    """Between spaces, nothing shows which field is the absent one."""
    for line, record in suspects:
        if 0 < (count := len(split(record, WHITESPACE))) < len(layout.columns):
            raise Unreadable(
                f"{excerpt(record)} fills {count} of the {len(layout.columns)} columns. "
                "Write NaN for a missing value.",
                line,
            )
