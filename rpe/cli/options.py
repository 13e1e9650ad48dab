"""Arguments and options that several commands take."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

ModelFile = Annotated[Path, Argument(metavar="MODEL", help="The model file (TOML).")]
Source = Annotated[str, Argument(metavar="SOURCE", help="A CSV file, or - for standard input.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
History = Annotated[
    Path | None, Option("--out", metavar="FILE", help="Write every sample's estimates as CSV.")
]

Encoding = Annotated[str | None, Option(help="The source's encoding, if it cannot be told.")]
Separator = Annotated[str | None, Option(help="Its separator: a character, tab or space.")]
Decimal = Annotated[str | None, Option(help="Its decimal mark: . or ,")]
DayFirst = Annotated[
    bool | None, Option("--dayfirst/--monthfirst", help="How to read a date like 01/02/2024.")
]
