"""`rpe run`."""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated

import typer

import rpe
from rpe.cli import console, files, options
from rpe.cli.choice import Method, choose
from rpe.errors import Error

if TYPE_CHECKING:
    import pandas as pd

    from rpe.estimators.base import Estimator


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
    out: options.History = None,
    json: options.Json = False,
    encoding: options.Encoding = None,
    separator: options.Separator = None,
    decimal: options.Decimal = None,
    dayfirst: options.DayFirst = None,
) -> None:
    """Estimate a model's parameters, one sample at a time."""
    reading = {"encoding": encoding, "separator": separator, "decimal": decimal}
    with console.command(), contextlib.ExitStack() as stack:
        files.check_output(out, model, source, json=json)
        estimator = choose(model, method, forgetting, y or [], u or [], constant)
        write = stack.enter_context(files.csv_writer(out)) if out else None
        interrupted = False
        try:
            files.for_each_table(
                source, lambda table: _take(estimator, table, write), **reading, dayfirst=dayfirst
            )
        except KeyboardInterrupt:  # the usual end of a live feed
            interrupted = True
        if estimator.skipped == estimator.samples and not interrupted:
            raise rpe.DataError("every sample was skipped, because an input never has a value")
        if json:
            console.print_json(console.summary(estimator))
        elif str(out) != "-":
            console.print_estimates(estimator)
    if interrupted:
        raise typer.Exit(130)


def _take(
    estimator: "Estimator", table: "pd.DataFrame", write: Callable[["pd.DataFrame"], None] | None
) -> None:
    if write is None:
        estimator.run(table, keep=())
        return
    first, (restore, before) = estimator.samples, estimator.__reduce__()
    try:
        history = estimator.run(table)
    except Error:
        if good := estimator.samples - first:  # their rows are not to be lost
            write(restore(*before).run(table[:good]).to_frame().reset_index())
        raise
    write(history.to_frame().reset_index())
