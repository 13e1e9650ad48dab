"""What the user may say about a file that does not speak for itself."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

from streams.cells.zones import zone_named
from streams.errors import Unreadable

# A shell makes these awkward to type.
SEPARATOR_NAMES = {"tab": "\t", r"\t": "\t", "space": " ", "whitespace": " "}

Missing: TypeAlias = float | str | Sequence[float | str] | None


@dataclass(frozen=True)
class Needs:
    """What a reader wants of a table: a column for each signal, and the rows in order of time.

    The table is rearranged only as far as it falls short of that, unless `wide` is set.
    """

    signals: tuple[str, ...] = ()  # none, if any will do
    time: str | None = None
    unit: str | None = None  # the column that tells several units apart
    held: tuple[str, ...] = ()  # signals that keep their value from one entry to the next
    paced_by: tuple[str, ...] = ()  # if any, only the times of these signals make rows
    wide: bool = False
    units_mingle: bool = False  # so one unit's rows need not wait for the end of another's


@dataclass
class Options:
    """The keyword options of `read` and `open`, checked. None means: find it in the file."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    sheet: str | int | None = None
    timezone: str | None = None
    missing: Missing = None
    needs: Needs | None = None  # None leaves the rows as the file has them

    @property
    def missing_texts(self) -> list[str]:
        given = [self.missing] if isinstance(self.missing, str | Real) else self.missing
        return [str(mark).strip() for mark in given or ()]  # type: ignore[union-attr]

    def __post_init__(self) -> None:
        if not isinstance(self.missing, str | Real | Collection | None):
            raise Unreadable("missing must be a number, a word, or a list of them.")
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
            except LookupError:
                raise Unreadable(
                    f"the encoding {self.encoding!r} is unknown. Use a name such as utf-8, "
                    "cp1251 or shift_jis."
                ) from None
        if self.separator is not None:
            mark = self.separator = SEPARATOR_NAMES.get(self.separator, self.separator)
            if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '".+-#\r\n\0':
                raise Unreadable(
                    f"{mark!r} cannot be the separator. Use one mark such as ',' or ';', "
                    "or the word 'tab' or 'space'."
                )
        if self.decimal not in (None, ".", ","):
            raise Unreadable(f"{self.decimal!r} cannot be the decimal mark. Use '.' or ','.")
        if self.timezone is not None and zone_named(self.timezone) is None:
            raise Unreadable(
                f"the timezone {self.timezone!r} is unknown. Use a name such as Europe/Berlin or "
                "UTC, or an offset such as +01:00."
            )
