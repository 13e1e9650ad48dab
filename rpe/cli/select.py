"""`rpe select`."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import rpe
from rpe.atomic import unused_name
from rpe.cli import console, files, options
from rpe.cli.choice import split_names

if TYPE_CHECKING:
    import pandas as pd

LAGS = "N for lags 1 to N, or a list such as 3,4,5."


@options.reads
def select(
    source: options.Source,
    reading: options.Reading,
    y: options.Outputs = None,
    u: options.Inputs = None,
    ylag: Annotated[
        str | None, Option(metavar="N", help=f"Past outputs: {LAGS} Found by default.")
    ] = None,
    ulag: Annotated[str | None, Option(metavar="N", help="Past inputs, likewise.")] = None,
    elag: Annotated[str | None, Option(metavar="N", help="Past residuals, likewise.")] = None,
    degree: Annotated[
        int | None, Option(metavar="N", help="The most factors in a term; 2 if lags are given.")
    ] = None,
    constant: Annotated[bool, Option(help="Offer a constant term.")] = True,
    direct: Annotated[bool, Option("--direct", help="Offer the present inputs too.")] = False,
    max_terms: Annotated[int | None, Option(metavar="N", help="Keep at most so many.")] = None,
    criterion: Annotated[str | None, Option(help="The cost of a term, or aic or bic.")] = None,
    method: Annotated[
        str, Option(help="both, backward, forward, expansion or exhaustive.")
    ] = "both",
    out: Annotated[
        Path | None, Option(metavar="FILE", help="The model file; a new narmax.toml by default.")
    ] = None,
    report: options.Report = None,
    json: options.Json = False,
) -> None:
    """Find a polynomial (NARMAX) model's terms from a record, and write its model file."""
    from rpe.cli.boxes import Account
    from rpe.cli.fit import scores
    from rpe.model.schema import Schema
    from rpe.model.table import time_column
    from streams.options import Needs

    with console.command():
        out = out or unused_name(Path("narmax.toml"))
        files.check_outputs([out, report], [source], json=json)
        paced_by, held = tuple(split_names(y)), tuple(split_names(u))
        needs = Needs((*paced_by, *held) if y else (), held=held, paced_by=paced_by)
        with files.whole_table(source, reading, needs) as table:
            outputs, inputs = _signals(table, split_names(y), split_names(u))
            lags = _lags("--ylag", ylag), _lags("--ulag", ulag), _lags("--elag", elag)
            found = rpe.NARMAX.select(
                table[outputs],
                table[inputs],
                time_column(Schema(tuple(outputs), tuple(inputs)), table),
                ylag=lags[0],
                ulag=lags[1],
                elag=lags[2],
                degree=degree,
                constant=constant,
                direct=direct,
                max_terms=max_terms,
                criterion=float(criterion or 0)
                if re.fullmatch(r"\d*\.?\d+", criterion or "")
                else criterion,
                method=method.lower(),
            )
        files.write_model(found.model, out)
        is_full = max_terms is not None and len(found.params) >= max_terms
        account = Account(found, found, table)
        fails = account.tests is not None and not account.tests.passed
        advice = _next_steps(found, lags, degree, is_full) if fails else []
        if report:
            account.write_report(report, ["select", source], advice)
        if json:
            more = {"free_run": scores(*account.own), "file": str(out)}
            console.print_json(account.summary() | more)
        elif str(out) != "-":
            account.print()
        if str(out) != "-":
            console.say(f"wrote {out}, for rpe run, fit, simulate and diagnose")
        for line in advice:
            console.say(line)


def _next_steps(
    found: "rpe.NARMAX", lags: tuple[int | list[int] | None, ...], degree: int | None, is_full: bool
) -> list[str]:
    """Options that would offer the terms that a failed selection could not choose."""
    from rpe.model.narmax.terms import MOST_LAG

    has_inputs = bool(found.model.inputs)
    if lags[0] is None and lags[1] is None:
        steps = ["a higher --max-terms"] * is_full + ["no --degree"] * (degree in (1, 2))
        return [
            "The tests find more in the errors, so the standard errors may be too small. To see "
            f"what, try {' or '.join([*steps, 'rpe diagnose with this model'])}."
        ]
    ylag, ulag, elag = (max(lag) if isinstance(lag, list) else lag for lag in lags)

    def longer(flag: str, lag: int, least: int) -> str:
        return f"{flag} {min(max(2 * lag, least), MOST_LAG)}"

    # An input's effect may be delayed, so its lags reach further.
    reach = [longer("--ylag", ylag, 4)] if ylag is not None else []
    reach += [longer("--ulag", ulag, 8)] if has_inputs and ulag is not None else []
    steps = ["a higher --max-terms"] * is_full + ["no lags, so that they are found"]
    steps += [f"longer lags ({' '.join(reach)})"] * bool(reach)
    steps += [f"terms for coloured noise ({longer('--elag', elag or 0, 2)})"]
    steps += [
        "products of terms (--degree 2)" if degree == 1 else "a linear model first (--degree 1)"
    ]
    return [f"To pass the tests, try {', '.join(steps[:-1])}, or {steps[-1]}."]


def _signals(table: "pd.DataFrame", y: list[str], u: list[str]) -> tuple[list[str], list[str]]:
    from rpe.model.draft import find_headers
    from rpe.model.schema import Schema

    finder, headers = Schema(tuple(y), tuple(u)), list(table)
    if not y and finder.match("y", headers) is None:
        raise rpe.DataError("name the output's column with --y, and any inputs' with --u")
    u = u or ["u"] * (not y and finder.match("u", headers) is not None)
    return find_headers(table, y or ["y"], u)


def _lags(flag: str, text: str | None) -> int | list[int] | None:
    if text is None:
        return None
    if not re.fullmatch(r"\s*[0-9]{1,9}(\s*,\s*[0-9]{1,9})*\s*,?", text):
        raise rpe.ModelError(f"{flag} cannot be {text!r}; write {LAGS}")
    return [int(lag) for lag in re.findall("[0-9]+", text)] if "," in text else int(text)
