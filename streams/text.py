"""From chunks of bytes to whole lines of text."""

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from streams.errors import Unreadable, excerpt

LINE_LIMIT = 1_000_000

# The marks of UTF-32 come first, as one of them starts with a mark of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Bytes that did not decode, as the "surrogateescape" handler leaves them.
UNDECODED = re.compile("[\udc80-\udcff]+")
# Western text has its accents and signs alone or in pairs; other scripts come in longer runs.
WESTERN = re.compile(r"[^\ufffd]|[\w\xa0°±·«»“”‘’–…€]{2}")
NAME_THE_ENCODING = "Name the file's encoding with the encoding option, such as cp1251 or gbk."


def read_lines(chunks: Iterable[bytes | str], encoding: str | None) -> Iterator[list[str]]:
    """The lines that each chunk completes, without their ends."""
    count = 0
    for text in _whole_lines(_unify_line_ends(_decode(iter(chunks), encoding))):
        lines = text.split("\n")
        if count == 0:
            lines[0] = lines[0].removeprefix("\ufeff")
        if _suspect(text, lines):
            for index, line in enumerate(lines):
                try:
                    lines[index] = _checked(line, count + index + 1, encoding)
                except Unreadable:
                    yield lines[:index]
                    raise
        count += len(lines)
        yield lines


def _decode(chunks: Iterator[bytes | str], encoding: str | None) -> Iterator[str]:
    head = next(chunks, "")
    if isinstance(head, str):
        yield from map(str, chain([head], chunks))
        return
    rest = (chunk for chunk in chunks if isinstance(chunk, bytes))
    while len(head) < 4 and b"\n" not in head and (more := next(rest, b"")):
        head += more
    encoding = encoding or _detect(head)
    try:
        yield from codecs.iterdecode(chain([head], rest), encoding, "surrogateescape")
    except UnicodeError:
        raise Unreadable(f"it is cut short, or not {encoding} text. {NAME_THE_ENCODING}") from None


def _detect(head: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the zero byte beside each ASCII character.
    if re.match(rb"([\t-~]\0){2}", head):
        return "utf-16-le"
    if re.match(rb"(\0[\t-~]){2}", head):
        return "utf-16-be"
    return "utf-8"


def _unify_line_ends(texts: Iterable[str]) -> Iterator[str]:
    """End lines with LF, where they had CR, CRLF, or the CRCRLF of a twice-translated file.

    A CR ends its line at once, as a feed may send nothing more for a long time.
    """
    carried = ""
    for text in texts:
        if carried or "\r" in text:
            text = carried + text
            already_ended = 1 if carried else 0
            carried = text[len(text.rstrip("\r")) :][-2:]
            if carried == "\r\r":
                text = text[:-1]
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
            text = text[already_ended:]
        yield text


def _whole_lines(texts: Iterable[str]) -> Iterator[str]:
    partial = ""
    for text in texts:
        whole, end, partial = (partial + text).rpartition("\n")
        if end:
            yield whole
        if len(partial) > LINE_LIMIT:
            break  # the caller refuses it, so there is no need to find its end
    if partial:
        yield partial


def _suspect(text: str, lines: list[str]) -> bool:
    return (
        "\0" in text
        or (len(text) > LINE_LIMIT and max(map(len, lines)) > LINE_LIMIT)
        or (not text.isascii() and UNDECODED.search(text) is not None)
    )


def _checked(line: str, number: int, encoding: str | None) -> str:
    """The line, with any bytes that are not UTF-8 read as cp1252."""

    def as_western(run: re.Match[str]) -> str:
        raw = run[0].encode("ascii", "surrogateescape")
        text = raw.decode("cp1252", "replace")
        if encoding or not WESTERN.fullmatch(text):
            tried = encoding or "UTF-8 or Western (cp1252)"
            raise Unreadable(f"{raw[:12]!r} is not {tried} text. {NAME_THE_ENCODING}", number)
        return text

    if "\0" in line:
        raise Unreadable(
            f"{excerpt(line, 20)} is binary data, not text. Unpack the file or export it as CSV; "
            "if it is damaged, remove the line.",
            number,
        )
    if len(line) > LINE_LIMIT:
        raise Unreadable(
            f"{excerpt(line, 20)} is longer than the limit of {LINE_LIMIT:,} characters. "
            "Save the table with one row a line.",
            number,
        )
    return UNDECODED.sub(as_western, line)
