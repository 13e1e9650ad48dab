"""The pages that only commands write."""

import contextlib
from collections.abc import Sequence
from typing import Any

import pandas as pd

from rpe._core.feed import HISTORIES
from rpe._core.trajectory import Trajectory
from rpe.batch.fit import Fit
from rpe.batch.grading.free_run import FreeRun, free_run_on
from rpe.batch.grading.verdict import Verdict, judge
from rpe.cli.console import free_run_errors
from rpe.errors import DataError, Error
from rpe.estimators.narmax.narmax import NARMAX
from rpe.identification.identify import Draft
from rpe.model.model import Model
from rpe.report import verdicts
from rpe.report.pages import Page
from rpe.report.thinning import join
from rpe.report.verdicts import alarm_table, counted, fault_table, of_estimator, picture


def of_run(
    estimator: Any,
    history: Any,
    alarm_count: int | None,
    dropped: dict[str, int],
    faults: Sequence[Any] = (),
) -> Page:
    """With no monitor, `alarm_count` is None. `faults` are those that stand at the end."""
    page, samples = of_estimator(estimator), counted(estimator.samples, "sample")
    notes, page.reasons = page.reasons, []
    alarms = [] if history is None else history.alarms
    episodes = pd.DataFrame() if history is None else history.faults
    ended = episodes[episodes["end"].notna()] if len(episodes) else episodes
    count = f"{samples} raised {counted(alarm_count or 0, 'alarm')}."
    if alarm_count is None:
        page.verdict = f"The estimates rest on {samples}. No monitor looked for changes."
    elif faults:
        page.verdict, page.is_good = f"Something changed. {faults[-1]}.", False
        page.reasons += [f"That fault still stands; {count}"]
        page.reasons += [f"So does this one. {fault}." for fault in faults[:-1]]
    elif len(ended):
        page.verdict = f"No fault stands now, but {counted(len(ended), 'fault')} came and went."
        page.reasons += [f"In all, {count}"]
    else:
        page.verdict, page.is_good = f"No lasting change was found in {samples}.", True
        page.reasons += [
            f"{counted(alarm_count, 'alarm')} told of outliers, of earlier samples, or of changes "
            "that later samples did not bear out."
        ] * bool(alarm_count)
    page.reasons += notes + free_run_errors(estimator._free_run_rmse)
    page.is_good = False if notes else page.is_good
    if loose := [
        name for name, sd in estimator.stderr.items() if not sd < abs(estimator.params[name])
    ]:
        page.reasons.append(f"The data do not yet tell these from zero: {', '.join(loose[:10])}.")
    page.reasons += [f"Rows skipped as {kind}: {count:,}." for kind, count in dropped.items()]
    page.pictures = (
        {} if history is None else {"Sample by sample": picture("trajectory", history, None)}
    )
    if kept := estimator._kept_free_run:
        (rows, errors), m = kept, len(estimator._schema.outputs)
        times, readings = pd.Index(rows[:, -1], name="t"), rows[:, :m]
        run = FreeRun(estimator._schema, times, rows[:, m:-1], readings, readings - errors)
        page.pictures["The last estimates, on the samples that were kept"] = picture(
            "free_run", run
        )
        verdicts.add_step_response(page, estimator)
    page.tables |= {"Faults": fault_table(episodes), "Alarms": alarm_table(alarms)}
    return page


def of_narmax(found: Any, record: Any) -> Page:
    page = of_estimator(found)
    page.verdict = f"The model has {counted(len(found.params), 'term')}."
    try:
        tests = found.validate()
    except DataError as error:
        page.reasons.append(f"It was not validated: {error}.")
    else:
        page.verdict += " " + str(tests).split("\n")[0]
        page.is_good, page.reasons, page.tables["Correlation tests"] = (
            tests.passed,
            tests.failures[:5] + page.reasons,
            tests.tests,
        )
    history = NARMAX(found.model, startup=0).run(record, keep=("prediction", "innovation"))
    # The first predictions lack the past that their terms need, and the fit does not count them.
    equations = found._equations
    history = join([history], slice(max(equations.signals.reach(equations.terms).max(), 0), None))
    page.pictures = {"One step ahead": picture("trajectory", history, None)}
    page.texts = {"Equation": found.equation()}
    page.tables |= {} if found.path is None else {"Path of the selection": found.path}
    return page


def of_units(table: pd.DataFrame) -> Page:
    failed = table["error"].dropna()
    alarmed = int((table["alarms"] > 0).sum()) if "alarms" in table else 0
    verdict = f"{len(table) - len(failed):,} of {counted(len(table), 'unit')} ran to the end"
    verdict += f", and {alarmed:,} raised alarms." if "alarms" in table else "."
    reasons = [f"{unit}: {error}" for unit, error in failed.head(10).items()]
    pictures = {"By unit": picture("units", table)} if "loglik" in table else {}
    # Sentences would be squeezed at the far end of the figures, so they have tables of their own.
    tables = {}
    if alarmed:
        told = table.loc[table["alarms"] > 0, ["alarms", "last_alarm"]]
        tables["Alarms"] = told.rename(columns={"last_alarm": "the latest"})
    notes = table["notes"].explode().dropna()
    tables["Notes"] = notes.to_frame()
    tables["Errors"] = failed.to_frame()
    tables["Units"] = table.drop(columns=["last_alarm", "notes", "error"], errors="ignore")
    return Page(verdict, not (len(failed) or alarmed or len(notes)), reasons, pictures, tables)


def as_history(model: Any, simulated: pd.DataFrame, measured: pd.DataFrame) -> Trajectory:
    """A simulation, whose first column is its times, in the form that a digest thins."""
    times, outputs = pd.Index(simulated.iloc[:, 0]), simulated[list(model.outputs)]
    tables = {
        "prediction": outputs,
        "innovation": measured.reindex(columns=outputs.columns) - outputs,
    }
    tables["state"] = simulated.iloc[:, 1:].drop(columns=outputs.columns)
    timed: dict[str, Any] = {name: pd.DataFrame() for name in HISTORIES}
    timed |= {name: table.set_axis(times) for name, table in tables.items()}
    return Trajectory(**timed)


def of_simulation(model: Any, history: Any, samples: int, rmse: dict[str, float]) -> Page:
    errors = [
        f"The simulation misses {n} by {e:.4g}, as a root mean square." for n, e in rmse.items()
    ]
    verdict, *reasons = errors or [f"The model was simulated for {counted(samples, 'sample')}."]
    values = pd.DataFrame({"value": model.params}).rename_axis("parameter")
    return Page(
        verdict, None, reasons, {"Signals": picture("simulation", history)}, {"Parameters": values}
    )


def of_fit(fit: Fit, check: tuple[Verdict, FreeRun] | None) -> Page:
    """`check` is that on a second record."""
    page = verdicts.of_fit(fit)
    if check:
        page.reasons.insert(
            len(fit._verdict.reasons), " ".join([check[0].headline, *check[0].reasons])
        )
        page.is_good = page.is_good and check[0].is_good
        page.pictures["The second record"] = picture("free_run", check[1])
    verdicts.add_step_response(page, fit)
    return page


def of_diagnosis(found: Any, subject: Any, record: pd.DataFrame) -> Page:
    page = verdicts.of_diagnosis(found)
    if isinstance(subject, Model) and "narmax" not in subject._keys:
        with contextlib.suppress(Error):
            run = free_run_on(subject.with_params(**found.params), record)
            page.pictures["On its inputs alone"] = picture("free_run", run)
    if found.improved:
        with contextlib.suppress(Error):
            run = free_run_on(found.improved, record)
            page.pictures["With the first term added"] = picture("free_run", run)
        page.texts["The model with that term"] = found.improved.to_toml()
    return page


def of_draft(model: Model, draft: Draft, record: pd.DataFrame) -> Page:
    """With no findings, the values are only guesses."""
    page = Page(f"A starter model of {', '.join(model.outputs)}.", None, draft.doubts)
    page.texts["The model file"] = draft.text
    try:
        run = free_run_on(model, record)
    except Error as error:
        page.reasons = [*page.reasons, f"It could not be simulated: {error}."]
        return page
    if draft.findings:
        verdict = judge(run)
        page.verdict, page.is_good = verdict.headline, verdict.is_good
        page.is_good = None if draft.doubts and page.is_good else page.is_good
        page.reasons = [*verdict.reasons, *draft.findings, *draft.doubts]
        verdicts.add_step_response(page, model)
    page.pictures["The record"] = picture("free_run", run)
    return page
