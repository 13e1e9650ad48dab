"""Writes a changed model into the text that it came from, so that comments and layout stay."""

import os
import tomllib
from collections.abc import Mapping, MutableMapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import InlineTable

from rpe.atomic import replacing
from rpe.cli import console, files

if TYPE_CHECKING:
    from rpe.model.model import Model


def write_fitted(model: "Model", original: str, out: Path | None) -> None:
    """`original` is the command's MODEL, which need not be a TOML file."""
    from rpe.model.source import read_text

    if out is None or not os.path.isfile(original):
        return files.write_model(model, out)
    before = read_text(original).removeprefix("\ufeff")
    if not _is_toml(before):  # an imported model
        return files.write_model(model, out)
    text = rewrite(before.replace("\r\n", "\n"), model.to_toml())
    if text is None:
        console.say(f"the comments and the layout of {original} could not be kept")
        return files.write_model(model, out)
    if str(out) == "-":
        return print(text, end="")
    with replacing(out) as file:
        file.write(text.replace("\n", "\r\n" if "\r\n" in before else "\n").encode())


def _is_toml(text: str) -> bool:
    try:
        return bool(tomllib.loads(text))
    except ValueError:
        return False


def rewrite(original: str, changed: str) -> str | None:
    """`changed`'s content in `original`'s form; None if that would alter what it says."""
    wanted = tomllib.loads(changed)
    try:
        document = tomlkit.parse(original)
        _update(document, tomllib.loads(original), wanted, ())
        text = tomlkit.dumps(document)
        return text if _in_order(tomllib.loads(text)) == _in_order(wanted) else None
    except (TOMLKitError, ValueError):
        return None


def _in_order(keys: dict[str, Any]) -> Any:
    """The order of these names is that of the model's arrays."""
    return keys, [[*keys.get(table, ())] for table in ("states", "outputs", "narmax")]


def _update(
    table: MutableMapping[str, Any],
    old: Mapping[str, Any],
    new: Mapping[str, Any],
    path: tuple[str, ...],
) -> None:
    for key in old.keys() - new.keys():
        del table[key]
    for key, value in new.items():
        if key in old and old[key] == value:
            continue
        is_inline = path == ("parameters",) or isinstance(table, InlineTable)
        if isinstance(value, dict) and isinstance(old.get(key), dict):
            if not isinstance(table[key], InlineTable):
                _update(table[key], old[key], value, (*path, key))
                continue
            is_inline = True
        table[key] = _inline(value) if is_inline and isinstance(value, dict) else value
        if isinstance(value, dict) and not is_inline and path:  # another table may follow it
            table[key].add(tomlkit.nl())


def _inline(table: dict[str, Any]) -> Any:
    """Spaced as the manual writes it."""
    built = tomlkit.inline_table()
    built.update(table)
    return tomlkit.value(f"{{ {built.as_string()[1:-1]} }}")
