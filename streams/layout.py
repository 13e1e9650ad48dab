"""The layout of a table, found from the top of its file: separator, headers and first row."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

from streams.dates import is_date
from streams.errors import Unreadable
from streams.header import Row, column_names, commented_rows, find_header, typical_row
from streams.options import Options
from streams.records import COMMENT, WHITESPACE, Batch, filled_width, split

# Ties go to the earlier. A single column thus counts as tab-separated, and may hold commas.
SEPARATORS = ("\t", ";", "|", ",", WHITESPACE)
SAMPLE_ROWS = 200
SAMPLE_LINES = 10_000  # with comments and empty lines
SEPARATOR_LINE = re.compile(r'"?sep=([,;\t|: ])"?[,;\s]*', re.IGNORECASE)
EMPTY = re.compile(r'[\s,;|"]*')
TIME_HEADER = re.compile(r"(?:t(?!_[A-Z])|(?i:time|timestamp|date|datetime))(?![^\W_])")


@dataclass(frozen=True)
class Layout:
    separator: str
    columns: list[str]
    preamble: int  # the last line before the data
    timed: bool  # whether rows carry their time, so that an empty one holds no sample's place


@dataclass(frozen=True)
class Reading:
    """The top of a file as it looks under one separator."""

    separator: str
    header: Row | None
    typical: Row
    preamble: int
    digits: int  # how many fall in cells that are values

    @property
    def fields(self) -> list[str]:
        if self.header:
            return self.header.fields[: filled_width(self.header.fields)]
        # With no header, only a last empty field is taken for a trailing separator.
        return [""] * (len(self.typical.fields) - (not self.typical.fields[-1]))

    @property
    def fits(self) -> bool:
        """Whether the header has a place for each value."""
        if self.separator != "," and len(self.fields) == 1 and "," in self.fields[0]:
            return False  # "u,y" above "1,2" is no single column with a decimal comma
        if self.separator == WHITESPACE:
            return len(self.fields) == len(self.typical.fields)
        return len(self.fields) > max(self.typical.values, default=0)

    @property
    def prose(self) -> bool:
        """Whether the supposed first row may be a title, such as "2024-01-31 step test"."""
        return self.separator == WHITESPACE and not self.header and bool(self.typical.words)

    @property
    def convincing(self) -> bool:
        """Whether this is the table, rather than a title with a number in it."""
        return 0 in self.typical.values or bool(self.header and self.typical.values and self.fits)


def find_layout(
    batches: Iterator[Batch], options: Options, live: bool
) -> tuple[Layout, Iterator[Batch]]:
    """The layout, and all the batches again. A live source is read up to its first data row."""
    seen: list[Batch] = []
    sample: list[tuple[int, str]] = []
    rows = 0
    for batch in batches:
        seen.append(batch)
        for line, record in batch:
            if full := rows >= SAMPLE_ROWS or (rows > 0 and line > SAMPLE_LINES):
                break
            if not EMPTY.fullmatch(record):
                sample.append((line, record))
                rows += not COMMENT.match(record)
        if batch and (full or (live and rows and _has_first_row(sample, options))):
            break

    if (reading := _best_reading(sample, options)) is None:
        raise Unreadable("it is empty. A table needs a header or a row of data.")
    names = column_names(reading.fields, reading.header.line if reading.header else 1)
    timed = any(map(TIME_HEADER.match, names)) or any(map(is_date, reading.typical.fields))
    return Layout(reading.separator, names, reading.preamble, timed), chain(seen, batches)


def _has_first_row(sample: list[tuple[int, str]], options: Options) -> bool:
    reading = _best_reading(sample, options)
    return reading is not None and reading.convincing and not reading.prose


def _best_reading(sample: list[tuple[int, str]], options: Options) -> Reading | None:
    stated = options.separator
    if sample and (excel := SEPARATOR_LINE.fullmatch(sample[0][1])):
        stated, sample = stated or excel[1], sample[1:]
    separators = (stated,) if stated else SEPARATORS
    readings = [reading for mark in separators if (reading := _with_values(sample, mark))]
    if not readings:
        return _without_values(sample, separators)
    return max(
        readings,
        key=lambda reading: (
            reading.fits and not reading.prose,
            reading.digits,
            reading.separator != options.decimal,
            0 if reading.separator == WHITESPACE else len(reading.fields),
        ),
    )


def _with_values(sample: list[tuple[int, str]], separator: str) -> Reading | None:
    rows = _rows(sample, separator)
    if (typical := typical_row(rows)) is None:
        return None
    digits = sum(
        sum(map(str.isdigit, row.fields[place]))
        for row in rows
        if len(row.fields) == len(typical.fields)
        for place in row.values
    )
    for line, record in sample:
        if line < typical.line and COMMENT.match(record):
            rows += commented_rows(line, record, separator, typical)
    header, preamble = find_header(sorted(rows, key=lambda row: row.line), typical)
    reading = Reading(separator, header, typical, preamble, digits)
    # Any sentence with a number in it has a value between spaces.
    return reading if separator != WHITESPACE or reading.convincing else None


def _without_values(sample: list[tuple[int, str]], separators: tuple[str, ...]) -> Reading | None:
    """A header alone, or a table of text: the header is the first row as wide as the last."""
    if all(COMMENT.match(record) for _, record in sample):
        return None
    marks = [mark for mark in separators if mark != WHITESPACE] or [WHITESPACE]
    readings = []
    for mark in marks:
        rows = _rows(sample, mark)
        header = next(row for row in rows if len(row.fields) >= len(rows[-1].fields))
        readings.append(Reading(mark, header, Row(header.line, []), header.line, 0))
    return max(readings, key=lambda reading: len(reading.fields))


def _rows(sample: list[tuple[int, str]], separator: str) -> list[Row]:
    return [Row(line, split(text, separator)) for line, text in sample if not COMMENT.match(text)]
