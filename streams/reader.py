"""The two ways in: a whole table, or a stream of rows."""

import os
import re
from contextlib import ExitStack, closing
from importlib import import_module
from typing import Any

import pandas as pd

from streams.content import Content, Mark
from streams.errors import StreamError, Unreadable, naming
from streams.files.detection import content_from
from streams.files.file import File
from streams.files.follow import Follow
from streams.options import Missing, Needs, Options
from streams.shaping.feeds import ArrangedFeed
from streams.sources.source import Opened, Origin, name_of
from streams.stream import Stream, cells
from streams.tally import Tally

URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)://")


def read(
    source: Origin,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | int | None = None,
    timezone: str | None = None,
    missing: Missing = None,
    wide: bool = False,
    strict: bool = True,
) -> pd.DataFrame:
    r"""Read a whole table from a path, an open file, or "-" for standard input.

    The options are needed only where the file is ambiguous, and a StreamError then asks for them.

    Args:
        encoding: A codec's name, for text in a code page that is not found by itself.
        separator: One character, "tab", or "space" for any run of spaces and tabs.
        decimal: "." or ",". The other mark may then set off thousands.
        dayfirst: True if 01/02/2024 is in February, False if it is in January.
        sheet: The name of a workbook's sheet, or its place from 0.
        timezone: The zone of dates that state none, such as "Europe/Berlin" or "+01:00".
        missing: A number or a word that stands for no reading, such as -9999; or a list of them.
        wide: Give one column a signal, in order of time, as a model needs them. A long table's
            tags become columns, and a word or a bad quality makes a reading missing.
        strict: Whether a malformed row is an error. If not, it is skipped and logged.

    >>> import io
    >>> read(io.StringIO("day;level\n30.01.2024;1,5\n31.01.2024;n/a\n"))
             day  level
    0 2024-01-30    1.5
    1 2024-01-31    NaN
    """
    if scheme := _scheme(source):
        raise StreamError(
            f"{scheme}://...: read takes a file, not a URL. Use streams.open for a live feed, "
            "and download a file first."
        )
    with closing(Opened(source)) as opened, naming(opened.name):
        needs = Needs(wide=True) if wide else None
        options = Options(encoding, separator, decimal, dayfirst, sheet, timezone, missing, needs)
        opened.store()
        with closing(content_from(opened, options, Tally(opened.name, strict))) as content:
            content.keeps_marks = False
            tables = list(content.tables())
    return whole(tables, content.columns)


def open(
    source: Origin,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | int | None = None,
    timezone: str | None = None,
    missing: Missing = None,
    wide: bool = False,
    follow: bool = False,
    strict: bool | None = None,
    resume: Mark | None = None,
    durable: bool = False,
) -> Stream:
    r"""Open a file, a pipe or a feed's URL for reading row by row, in constant memory.

    On a pipe or a followed file, this returns once the header and the first row have arrived.

    Args:
        follow: Wait for more at the end of the file, and go on when it is rotated or truncated.
        strict: By default, a malformed row is an error in a stored file and skipped elsewhere.
        resume: An earlier stream's `mark()`, to go on with the next row.
        durable: Have a feed's sender keep each message until `commit()`.

    The other arguments are `read`'s.

    >>> import io
    >>> with open(io.StringIO("t,level\n0,1.5\n1,off\n")) as rows:
    ...     list(rows)
    [{'t': 0.0, 'level': 1.5}, {'t': 1.0, 'level': 'off'}]
    """
    reading: dict[str, Any] = {"encoding": encoding, "separator": separator, "decimal": decimal}
    reading |= {"dayfirst": dayfirst, "sheet": sheet, "timezone": timezone, "missing": missing}
    needs = Needs(wide=True) if wide else None
    return open_for(needs, source, follow, strict, resume, durable, **reading)


def open_for(
    needs: Needs | None,
    source: Origin,
    follow: bool = False,
    strict: bool | None = None,
    resume: Mark | None = None,
    durable: bool = False,
    marks: bool = True,
    **reading: Any,
) -> Stream:
    """As `open`, for a reader who knows which signals it wants, and whether it needs `marks`."""
    scheme = _scheme(source)
    with naming(f"{scheme}://..." if scheme else name_of(source)):
        options = Options(**reading, needs=needs)
        if resume and not (isinstance(resume, dict) and resume.keys() == {"place", "skipped"}):
            raise Unreadable("resume is not a stream's mark. Give what mark() returned.")
        place = resume["place"] if resume else None
        if scheme:
            open_feed = import_module("streams.live").open_feed
            content, tally = open_feed(source, options, bool(strict), place, durable)
            # A serial port's lines are read as a file's are.
            if (needs or options.missing_texts) and scheme.lower() != "serial":
                content = ArrangedFeed(content, options, tally)
        else:
            content, tally = _open_file(source, options, follow, strict, place)
    if isinstance(content, File) and not marks:
        content.keeps_marks = False  # which spares a checksum of every cell
    tally.outlasts_junk |= bool(needs and needs.unit and content.live)  # it may be one unit's
    if resume:
        tally.counts.update(resume["skipped"])
    return Stream(content, tally)


def _open_file(
    origin: Origin, options: Options, follow: bool, strict: bool | None, place: Mark | None
) -> tuple[Content, Tally]:
    if follow and isinstance(origin, str | os.PathLike) and not _is_pipe(origin):
        tally = Tally(name_of(origin), bool(strict))
        return Follow(name_of(origin), options, tally, place), tally
    with ExitStack() as on_failure:
        source = on_failure.enter_context(closing(Opened(origin)))
        if follow and not source.live:
            raise Unreadable("an open file cannot be followed through a rotation. Give its path.")
        tally = Tally(source.name, not source.live if strict is None else strict)
        content = content_from(source, options, tally)
        if place and not content.live:
            content.resume(place)
        if options.needs and options.needs.wide:
            content.look_ahead()
        on_failure.pop_all()
    return content, tally


def _is_pipe(path: str | os.PathLike[str]) -> bool:
    return path == "-" or (os.path.exists(path) and not os.path.isfile(path))


def _scheme(source: Origin) -> str | None:
    """Only this part of a URL is sure to hold no password."""
    return url[1] if isinstance(source, str) and (url := URL.match(source)) else None


def whole(tables: list[pd.DataFrame], columns: list[str]) -> pd.DataFrame:
    """One table from its chunks, with its rows numbered from 0."""
    # Joining column by column is faster, unless there are more of them than rows in a chunk.
    if tables and list(tables[0]) == columns and len(columns) > len(tables[0]):
        types = tables[0].dtypes
        if all(table.dtypes.equals(types) for table in tables):
            return pd.concat(tables, ignore_index=True)
    return pd.DataFrame({name: _joined(name, tables) for name in columns}, copy=False)


def _joined(name: str, tables: list[pd.DataFrame]) -> "pd.Series[Any]":
    """One column from its chunks, with the type that it would have had as a single chunk."""
    parts = [
        table[name] if name in table else pd.Series(index=table.index, dtype=float)
        for table in tables
    ]
    if not parts:
        return pd.Series(dtype=float)
    types = {part.dtype for part in parts}
    kinds = {kind.kind for kind in types}
    if len(types) == 1 or kinds <= {"i", "f"} or kinds == {"M"}:
        return pd.concat(parts, ignore_index=True)
    return pd.Series([cell for part in parts for cell in cells(part)])
