"""The page for each kind of result: its verdict in plain words, then its pictures and tables."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from rpe.errors import Error
from rpe.report.digits import rounded
from rpe.report.pages import Page
from rpe.report.panels import Z

MOST_TERMS = 12
ENDS = 5  # rows of a long table that a notebook shows at each end


def picture(name: str, *subjects: Any) -> Callable[[Any], None]:
    """One of `plots`, which is not imported until it is drawn."""

    def draw(figure: Any) -> None:
        from rpe.report import plots

        getattr(plots, name)(*subjects, figure)

    return draw


def estimates(result: Any) -> pd.DataFrame:
    """Of anything with `params` and `stderr`."""
    table = pd.DataFrame({"estimate": result.params, "std. error": result.stderr}, dtype=float)
    for name, sign in (("95 % from", -1), ("to", 1)):
        table[name] = table["estimate"] + sign * Z * table["std. error"]
    errors = table["std. error"].tolist()
    table = pd.DataFrame({key: [*map(rounded, table[key], errors)] for key in table}, table.index)
    return table.rename_axis("parameter")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def alarm_table(alarms: Sequence[Any]) -> pd.DataFrame:
    return pd.DataFrame(
        [(a.sample, a.kind, str(a)) for a in alarms], columns=["sample", "kind", "finding"]
    )


def fault_table(faults: pd.DataFrame) -> pd.DataFrame:
    """A trajectory's, in words."""
    rows = [
        (str(f.start), "stands" if pd.isna(f.end) else str(f.end), f.kind, f.message)
        for f in faults.itertuples()
    ]
    return pd.DataFrame(rows, columns=["start", "end", "kind", "finding"])


def of_estimator(estimator: Any) -> Page:
    head = f"{type(estimator).__name__} after {counted(estimator.samples, 'sample')}."
    states = {"estimate": estimator.state, "sd": estimator.state_cov.diagonal() ** 0.5}
    tables = {"Estimates": estimates(estimator)}
    tables["States"] = pd.DataFrame(states, pd.Index(estimator._states, name="state"))
    return Page(head, reasons=estimator.notes, tables=tables)


def of_trajectory(history: Any) -> Page:
    table = history.to_frame()
    ends = table if len(table) <= 2 * ENDS else table.iloc[[*range(ENDS), *range(-ENDS, 0)]]
    tables = {
        "First and last samples": ends,
        "Faults": fault_table(history.faults),
        "Alarms": alarm_table(history.alarms),
    }
    return Page(f"A trajectory of {counted(len(history), 'sample')}.", tables=tables)


def of_forecast(ahead: Any) -> Page:
    table = pd.concat([ahead.mean, ahead.sd.add_suffix(" sd")], axis=1)
    return Page(f"A forecast of {counted(len(table), 'step')}.", tables={"Forecast": table})


def of_diagnosis(found: Any) -> Page:
    verdict, *reasons = str(found).split("\n")
    tables = {
        "Estimates": estimates(found),
        "Terms that may be missing": found._foremost[:MOST_TERMS],
    }
    return Page(
        verdict, found.adequate, reasons, {"The record": picture("diagnosis", found)}, tables
    )


def of_fit(fit: Any) -> Page:
    tests, verdict = fit.validate(), fit._verdict
    figures = {"samples": fit.samples, "log-likelihood": fit.loglik, "AIC": fit.aic, "BIC": fit.bic}
    figures |= {
        "squared errors, in variances (SUMSQ)": tests.sumsq,
        "the same if the model is right": tests.sumsq_expected,
        "give or take": tests.sumsq_sd,
    }
    figures |= {f"Durbin-Watson of {n}, 2 at best": v for n, v in tests.durbin_watson.items()}
    tables = {"Estimates": estimates(fit), "Each unit's own": fit.unit_params}
    tables["Parameters that drift; their estimates are the last values"] = fit._moves
    tables["Tests"] = pd.DataFrame({"value": figures}).round(2).rename_axis("figure")
    tables["Suspect data" if fit._dropped is None else "Left out"] = fit._suspects()
    reasons = [*verdict.reasons, *fit._findings, *fit.notes]
    is_doubted = verdict.is_good and (fit._doubts or fit.unidentifiable)
    is_good, pictures = None if is_doubted else verdict.is_good, {"The record": picture("fit", fit)}
    return Page(verdict.headline, is_good, reasons, pictures, tables)


def add_step_response(page: Page, subject: Any) -> None:
    """Unless the subject has none, such as a model with no inputs."""
    with contextlib.suppress(Error):
        if len(table := subject.linearize().step()):
            page.pictures["Step response"] = picture("step", table)
