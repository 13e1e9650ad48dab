"""A fleet from its source to its summary: what `rpe run --by` and `rpe watch --by` share."""

import contextlib
import dataclasses
import re
from typing import Any

import pandas as pd
from typer import Exit

from rpe import checkpoint
from rpe.cli import console
from rpe.cli.fleet.batcher import Batcher
from rpe.cli.fleet.cluster import Cluster, Here
from rpe.cli.fleet.fleet import Fleet
from rpe.cli.fleet.journal import Journal
from rpe.cli.fleet.outputs import FleetOutputs
from rpe.cli.fleet.session import FleetSession
from rpe.cli.fleet.shard import Setup
from rpe.cli.intake import Intake, needs_of, schema_of
from rpe.cli.running import many
from rpe.cli.running.pace import Pace
from rpe.cli.running.resume import Checkpointer
from rpe.cli.running.single import Single
from rpe.cli.running.views import Views
from rpe.errors import DataError
from rpe.model.schema import SECONDS
from rpe.scale.many import as_table
from rpe.scale.store import estimator_of
from streams.tally import Tally


def run_fleet(
    given: Single,
    runner: Any,
    source: str,
    reading: dict[str, Any],
    time: str | None,
    views: Views,
    by: str,
    cluster: str | None,
) -> None:
    """`given` holds the options that a fleet shares with a single run."""
    checkpointer = Checkpointer(given.checkpoint, given.checkpoint_every or 20_000)
    needs, schema, estimator = needs_of(runner, by, time), schema_of(runner), estimator_of(runner)
    needs = dataclasses.replace(needs, units_mingle=True)
    is_here = cluster in (None, "local")
    folder = str(given.checkpoint.resolve().parent) if given.checkpoint and is_here else None
    setup = Setup(runner, by, given.strict, bool(given.out), bool(views.roster), folder)
    with contextlib.ExitStack() as stack:
        journal = None
        if given.checkpoint or cluster:
            journal = stack.enter_context(contextlib.closing(Journal(given.checkpoint)))
            _resume(journal, setup, checkpointer)
        client = stack.enter_context(many.client_of(cluster))
        fleet = Fleet(setup, Cluster(client) if client else Here(), journal)
        stack.callback(fleet.close)
        fleet.restore()
        has_stdout, saved = not given.json and given.out != "-", checkpointer.saved
        outputs = FleetOutputs(by, given.out, given.alarms, has_stdout, saved)
        stack.enter_context(outputs)
        options = reading | {"follow": given.follow, "strict": given.strict}
        stream = stack.enter_context(checkpointer.open(needs, source, **options))
        outputs.open(given.checkpoint)
        time = time or saved.get("time")
        needs = dataclasses.replace(needs, time=time or needs.time)
        intake = Intake(stream.name, needs, schema, not stream.live, words=not given.strict)
        batcher = Batcher(estimator, by, stream, intake, Tally(stream.name, given.strict))
        batcher.time = time
        pace = Pace(SECONDS[estimator._schema.time_unit] / given.speed) if given.speed else None
        session = FleetSession(
            fleet, source, stream, batcher, outputs, views.roster, checkpointer, pace, given.samples
        )
        if not (signal := session.run()):
            intake.finish()
            if not fleet.names:
                raise DataError(f"{stream.name} has no samples of any unit")
        outputs.close()
        table = _results(fleet, not given.json, bool(given.json or given.report))
    _print_result(session, table, given, views.subject)
    raise Exit(128 + signal if signal else 2 * bool(table["error"].notna().all()))


def _resume(journal: Journal, setup: Setup, checkpointer: Checkpointer) -> None:
    checkpointer.saved = journal.run()
    if place := checkpointer.saved.get("place"):
        checkpointer.saved["source"] = place["name"], place["mark"]
    if not (stored := journal.setup()):
        return
    if signals := stored["settings"].get("signals"):
        estimator_of(setup.runner)._meet(pd.DataFrame(columns=signals))
    fresh = setup.described()
    if difference := checkpoint.difference(stored["settings"], fresh["settings"]):
        raise DataError(
            f"{journal.name} was saved with {difference}; run as before, or name another "
            "checkpoint to start afresh"
        )
    if stored["arrays"] != fresh["arrays"]:
        raise DataError(f"{journal.name} was saved by another version of rpe; resume with that one")
    checkpointer.resumed_from = checkpointer.saved["samples"]
    console.say(f"resumed from sample {checkpointer.resumed_from:,}")


def _results(fleet: Fleet, is_sorted: bool, has_all_notes: bool) -> pd.DataFrame:
    """If it `is_sorted`, the worst come first. Those that are shown always have their notes."""
    rows = fleet.results(range(len(fleet.names)), has_all_notes)
    if is_sorted:
        rows = dict(sorted(rows.items(), key=lambda p: (not p[1]["error"], not p[1].get("faults"))))
    if not has_all_notes:
        rows |= fleet.results([*rows][: many.SHOWN], True)
    are_numbers = all(re.fullmatch("0|-?[1-9][0-9]{0,14}", name) for name in fleet.names)
    labels = [int(name) if are_numbers else name for name in fleet.names]
    if not rows:
        columns = ["samples", "notes", "error"]
        return pd.DataFrame(columns=columns, index=pd.Index([], name=fleet.setup.by))
    return as_table([((labels[unit],), row) for unit, row in rows.items()], [fleet.setup.by])


def _print_result(session: FleetSession, table: pd.DataFrame, given: Single, subject: str) -> None:
    dropped, outputs = session.dropped, session.outputs
    more: dict[str, Any] = {"alarms": list(outputs.alarms)}
    more |= {"dropped": dropped} if dropped else {}
    more |= {"resumed_from": session.checkpointer.resumed_from} if given.checkpoint else {}
    if outputs.has_stdout and outputs.alarm_count:
        print()
    many.print_units(table, given.json, outputs.has_stdout, "--json prints", more)
    if given.report and len(table):
        many.write_report(table.drop(columns="faults", errors="ignore"), given.report, subject)
    if dropped:
        console.say("rows skipped: " + ", ".join(f"{n:,} {kind}" for kind, n in dropped.items()))
