"""The two ways in: a whole table, or a stream of rows."""

import math
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from typing import Any, Self, TypeAlias

import pandas as pd

from streams.delimited import Delimited, narrowed
from streams.errors import naming
from streams.options import Options
from streams.source import Origin, Source

Value: TypeAlias = float | pd.Timestamp | str


def read(
    source: Origin,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    r"""Read a whole table from a path, an open file, or "-" for standard input.

    The options are needed only where the file is ambiguous, and a StreamError then asks for them.

    Args:
        encoding: A codec's name, for text that is neither Unicode nor Western (cp1252).
        separator: One character, "tab", or "space" for any run of spaces and tabs.
        decimal: "." or ",". The other mark may then set off thousands.
        dayfirst: True if 01/02/2024 is in February, False if it is in January.

    >>> import io
    >>> read(io.StringIO("day;level\n30.01.2024;1,5\n31.01.2024;n/a\n"))
             day  level
    0 2024-01-30    1.5
    1 2024-01-31    NaN
    """
    with closing(Source(source)) as opened, naming(opened.name):
        options = Options(encoding, separator, decimal, dayfirst)
        opened.store()
        content = Delimited(opened, options)
        tables = list(content.tables())
    return pd.DataFrame(
        {name: _joined([table[name] for table in tables]) for name in content.columns}
    )


def open(
    source: Origin,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> "Stream":
    r"""Open a source for reading row by row, in constant memory. The arguments are `read`'s.

    On a pipe, this returns once the header and the first row have arrived.

    >>> import io
    >>> with open(io.StringIO("t,level\n0,1.5\n1,off\n")) as rows:
    ...     list(rows)
    [{'t': 0.0, 'level': 1.5}, {'t': 1.0, 'level': 'off'}]
    """
    with ExitStack() as on_failure:
        opened = on_failure.enter_context(closing(Source(source)))
        with naming(opened.name):
            content = Delimited(opened, Options(encoding, separator, decimal, dayfirst))
        on_failure.pop_all()
    return Stream(opened, content.columns, content.tables())


class Stream:
    """An iterator of rows, each a dict from header to float, Timestamp or str; missing is NaN.

    A file that the stream opened is closed after the last row, on an error, or on leaving `with`.
    """

    def __init__(self, source: Source, columns: list[str], tables: Iterator[pd.DataFrame]) -> None:
        self._source = source
        self._columns = columns
        self._tables = _closing_after(tables, source)
        self._table = pd.DataFrame()  # the one being handed out row by row
        self._rows: list[tuple[Value, ...]] = []  # what is left of it, last row first

    @property
    def columns(self) -> list[str]:
        """The headers, in order."""
        return list(self._columns)

    @property
    def progress(self) -> float | None:
        """The fraction of the file read so far, or None if its size is unknown."""
        return self._source.progress

    def tables(self) -> Iterator[pd.DataFrame]:
        """The remaining rows in bounded chunks, indexed by their 1-based line in the file."""
        while True:
            if left := len(self._rows):
                self._rows.clear()
                yield self._table.iloc[-left:]
            elif (table := next(self._tables, None)) is not None:
                yield table
            else:
                return

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> dict[str, Value]:
        if not self._rows:
            self._table = next(self._tables)
            columns = (_cells(column) for _, column in self._table.items())
            self._rows = list(zip(*columns, strict=True))[::-1]
        return dict(zip(self._columns, self._rows.pop(), strict=True))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._rows.clear()
        self._tables.close()
        self._source.close()


def _closing_after(
    tables: Iterator[pd.DataFrame], source: Source
) -> Generator[pd.DataFrame, None, None]:
    with closing(source), naming(source.name):
        yield from tables


def _cells(column: "pd.Series[Any]") -> list[Any]:
    if column.dtype.kind in "if":
        return column.astype(float).tolist()
    return [math.nan if cell is pd.NaT else cell for cell in column.tolist()]


def _joined(parts: list["pd.Series[Any]"]) -> "pd.Series[Any]":
    """One column from its chunks, with the type that it would have had as a single chunk."""
    if not parts:
        return pd.Series(dtype=float)
    types = {part.dtype for part in parts}
    if len(types) == 1 or all(kind.kind in "if" for kind in types):
        return pd.concat(parts, ignore_index=True)
    return narrowed(pd.Series([cell for part in parts for cell in _cells(part)], dtype=object))
