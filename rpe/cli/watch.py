"""`rpe watch`."""

from typing import Annotated

from typer import Argument, Option

import rpe
from rpe.cli import console, files, options
from rpe.cli.choice import split_names
from rpe.monitoring.tuning import REFERENCE


@options.reads
def watch(
    source: Annotated[
        str, Argument(metavar="SOURCE", help="A file, - for standard input, or a feed's URL.")
    ],
    reading: options.Reading,
    reference: Annotated[
        int, Option(metavar="N", help="How many first samples are known to be healthy.")
    ] = REFERENCE,
    y: Annotated[
        list[str] | None,
        Option("--y", metavar="COLUMN", help="The signals, as a,b; by default all numbers."),
    ] = None,
    alarms: options.Alarms = None,
    out: options.History = None,
    checkpoint: options.Checkpoint = None,
    checkpoint_every: options.CheckpointEvery = None,
    follow: options.Follow = False,
    speed: options.Speed = None,
    samples: options.Samples = None,
    strict: options.Strict = False,
    serve: options.Serve = None,
    by: options.By = None,
    cluster: options.Cluster = None,
    report: options.Report = None,
    json: options.Json = False,
) -> None:
    """Learn how the signals behave while healthy, and say which ones are off. Needs no model."""
    from rpe.cli.running.single import Single
    from rpe.monitoring.signals.model import SignalModel

    with console.command():
        sinks = out, alarms, report, serve, json
        single = Single(checkpoint, checkpoint_every, *sinks, follow, speed, samples, strict)
        if cluster and not by:
            raise rpe.DataError("--cluster shares out units; name their column with --by")
        with single.viewed(files.subject("watch", source), [source], bool(by)) as views:
            monitor = rpe.Monitor(SignalModel(reference, split_names(y) or None), reference)
            if not by:
                return single.run(monitor, source, reading, None, views)
            from rpe.cli.fleet.command import run_fleet

            run_fleet(single, monitor, source, reading, None, views, by, cluster)
