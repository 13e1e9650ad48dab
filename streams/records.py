"""From lines to records: a quoted field may hold separators and line ends."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Self

from streams.errors import Unreadable, excerpt
from streams.text import LINE_LIMIT

WHITESPACE = " "  # as a separator, it stands for any run of spaces and tabs

# A spreadsheet's #N/A or #DIV/0! in the first column does not make its row a comment.
COMMENT = re.compile(r"\s*#(?!N/A|NV\b|[A-Z/0]+[!?]|##+[,;\t|]\s*[-\d])")
# A quote opens a field only at its start. The group is the closing quote, if there is one.
QUOTED = re.compile(r'(?:^|[,;\t|]) *"[^"]*(?:""[^"]*)*("?)')
CLOSED_AT_FIELD_END = re.compile(r'[^"]*(?:""[^"]*)*(?:$|" *(?:$|[,;\t|]))')


@dataclass(frozen=True)
class Batch:
    """Records, with the number of the line on which each starts."""

    records: list[str]
    lines: Sequence[int]

    def __len__(self) -> int:
        return len(self.records)

    def __iter__(self) -> Iterator[tuple[int, str]]:
        return zip(self.lines, self.records, strict=True)

    def __getitem__(self, part: slice) -> Self:
        return type(self)(self.records[part], self.lines[part])

    def where(self, keep: list[bool]) -> Self:
        return type(self)(list(compress(self.records, keep)), list(compress(self.lines, keep)))


def read_records(blocks: Iterable[list[str]]) -> Iterator[Batch]:
    """The records that each block of lines completes."""
    count = 0
    unfinished: list[str] = []
    start = length = 0
    for block in blocks:
        batch = Batch(block, range(count + 1, count + len(block) + 1))
        count += len(block)
        if not unfinished and not _has_odd_quotes(block):
            yield batch
            continue
        records: list[str] = []
        lines: list[int] = []
        for number, line in batch:
            if not unfinished:
                start, length = number, 0
                still_open = not COMMENT.match(line) and _ends_in_quotes(line)
            elif length <= LINE_LIMIT and CLOSED_AT_FIELD_END.match(line):
                still_open = _ends_in_quotes('"' + line)
            else:  # a stray quote would swallow the rows up to the next one
                yield Batch(records, lines)
                raise unclosed_quote(unfinished[0], start)
            unfinished.append(line)
            length += len(line) + 1
            if not still_open:
                records.append("\n".join(unfinished))
                lines.append(start)
                unfinished.clear()
        yield Batch(records, lines)
    if unfinished:
        raise unclosed_quote(unfinished[0], start)


def split(record: str, separator: str) -> list[str]:
    """The fields of one record, without quotes or padding.

    >>> split('1, "a, b" ,', ",")
    ['1', 'a, b', '']
    """
    if separator == WHITESPACE:
        record = record.replace("\t", " ").strip()
    try:
        fields = next(csv.reader([record], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # under the wrong separator, a quoted line end is out in the open
        fields = record.split(separator)
    return [field.strip() for field in fields]


def filled_width(fields: list[str]) -> int:
    """The number of fields, less the empty ones at the end."""
    return max((index + 1 for index, field in enumerate(fields) if field), default=0)


def unclosed_quote(record: str, line: int) -> Unreadable:
    return Unreadable(f"a quote in {excerpt(record)} is not closed. Close it or remove it.", line)


def _has_odd_quotes(lines: list[str]) -> bool:
    return '"' in "".join(lines) and any(line.count('"') % 2 for line in lines)


def _ends_in_quotes(line: str) -> bool:
    return line.count('"') % 2 == 1 and QUOTED.findall(line)[-1:] == [""]
