"""`rpe run`."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import rpe
from rpe.cli import console, files, options
from rpe.cli.choice import Method, choose
from rpe.cli.session import Session

if TYPE_CHECKING:
    import pandas as pd


def run(
    model: Annotated[
        str, typer.Argument(metavar="MODEL", help="A model file, or a black box such as arx:2,2,3.")
    ],
    source: options.Source,
    method: Annotated[
        Method | None, typer.Option(case_sensitive=False, help="For a model file; rpe by default.")
    ] = None,
    forgetting: Annotated[
        float,
        typer.Option(help="Below 1, follow parameters that change: 0.99 recalls 100 samples."),
    ] = 1.0,
    y: Annotated[
        list[str] | None, typer.Option("--y", metavar="COLUMN", help="A black box's output(s).")
    ] = None,
    u: Annotated[
        list[str] | None, typer.Option("--u", metavar="COLUMN", help="Its inputs; repeat, or a,b.")
    ] = None,
    constant: Annotated[bool, typer.Option("--constant", help="Give it an offset.")] = False,
    startup: Annotated[
        int | None, typer.Option(metavar="N", help="How many first samples to refit; 0 for none.")
    ] = None,
    monitor: Annotated[bool, typer.Option(help="Raise alarms, and keep outliers out.")] = True,
    false_alarm_every: Annotated[
        float, typer.Option(metavar="N", help="Healthy samples between false alarms.")
    ] = 10_000,
    alarms: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the alarms as JSON Lines.")
    ] = None,
    out: options.History = None,
    json: options.Json = False,
    encoding: options.Encoding = None,
    separator: options.Separator = None,
    decimal: options.Decimal = None,
    dayfirst: options.DayFirst = None,
) -> None:
    """Estimate a model's parameters one sample at a time, and say when something changes."""
    reading = {"encoding": encoding, "separator": separator, "decimal": decimal}
    with console.command(), contextlib.ExitStack() as stack:
        if alarms and (not monitor or str(alarms) == "-"):
            raise rpe.DataError("--alarms needs the monitor, and a file to write to")
        files.check_output(out, model, source, json=json)
        files.check_output(
            alarms, model, source, *[out] if out and str(out) != "-" else [], json=False
        )
        estimator = choose(model, method, forgetting, startup, y or [], u or [], constant)
        session = Session(
            estimator,
            rpe.Monitor(estimator, false_alarm_every=false_alarm_every) if monitor else None,
            stack.enter_context(files.csv_writer(out)) if out else None,
            None,
            has_stdout=not json and str(out) != "-",
        )

        def take(table: "pd.DataFrame") -> None:
            if alarms and session.alarm_file is None:  # an old file stays until there are data
                session.alarm_file = stack.enter_context(alarms.open("w", encoding="utf-8"))
            session.take(table)

        interrupted = False
        try:
            files.for_each_table(source, take, **reading, dayfirst=dayfirst)
        except KeyboardInterrupt:  # the usual end of a live feed
            interrupted = True
        finally:
            session.finish()
        if estimator.skipped == estimator.samples and not interrupted:
            raise rpe.DataError("every sample was skipped, because an input never has a value")
        if json:
            console.print_json(console.summary(estimator) | {"alarms": session.alarms})
        elif session.has_stdout:
            if session.alarm_count:
                print("\nAfter each change the estimates start afresh; --no-monitor keeps them.\n")
            console.print_estimates(estimator)
    if interrupted:
        raise typer.Exit(130)
