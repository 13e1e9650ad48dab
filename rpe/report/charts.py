"""A trace as the live page's charts, in JSON's types."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rpe._jit.block import Matrix, Vector
from rpe.report.panels import Panel, as_places, panels_of, times_of
from rpe.report.thinning import extremes
from rpe.report.trace import TIME, Trace, Zone, as_labels

MOST_PANELS, MOST_INPUTS = 12, 6
BUCKETS = 400
LIMIT = 3.0  # standard deviations of an error, as on a Shewhart chart
MARGIN = 1.15  # times the usual limit, that the errors' axis reaches at least
SPANS = {"minute": 60, "10 minutes": 600, "hour": 3600, "6 hours": 21_600, "day": 86_400}
SPANS |= {"week": 604_800, "30 days": 2_592_000}
LEAST_SHOWN = 10  # samples in a range that is offered


def charts_of(trace: Trace, last: float, blamed: list[str]) -> dict[str, Any]:
    """Of the `last` span of time. If there is no room for all outputs, the `blamed` come first."""
    rows = trace.rows
    if len(resets := np.flatnonzero(np.diff(rows[:, TIME]) < 0)):
        rows = rows[resets[-1] + 1 :]  # one axis cannot hold two clocks
    if not len(rows):
        return {"panels": [], "ranges": []}
    ranges = _ranges(rows, trace.zone)
    history = trace.tables(rows[rows[:, TIME] >= rows[-1, TIME] - last])
    history.faults, times = pd.DataFrame({"name": blamed}), times_of(history)
    signals = {str(name): column.to_numpy() for name, column in history.signals.items()}
    panels = [  # as they came: with any offset, and before there is a prediction
        replace(p, readings=signals.get(p.name, p.readings)) if p.readings is not None else p
        for p in panels_of(history)[:MOST_PANELS]
    ]
    inputs = [Panel(n, "input", v) for n, v in signals.items() if n not in history.prediction]
    at = sum(panel.readings is not None or panel.is_error for panel in panels)
    panels[at:at] = inputs[:MOST_INPUTS]
    # An output's limits go with its errors, or if those have no room, around its prediction.
    limited = {p.name: p for p in panels if p.is_error or p.readings is not None}
    deviations = {id(p): history.innovation_sd.get(name) for name, p in limited.items()}
    charts = [_chart(panel, times, deviations.get(id(panel))) for panel in panels]
    return {"panels": charts, "ranges": ranges}


def _ranges(rows: Matrix, zone: Zone) -> list[tuple[str, float]]:
    """Each one's name and its span."""
    times = rows[:, TIME]
    least, most = times[-1] - times[-LEAST_SHOWN:][0], times[-1] - times[0]
    if not 0 < least < most:
        return []
    powers = range(math.floor(math.log10(least)), math.ceil(math.log10(most)))
    spans = {f"{10.0**n:,.10g} units of time": 10.0**n for n in powers} if zone is None else SPANS
    return [(f"the last {name}", span) for name, span in spans.items() if least <= span < most]


def stamps(times: Vector, zone: Zone) -> list[Any]:
    return _stamps(as_labels(times, zone))


def _stamps(times: "pd.Index[Any]") -> list[Any]:
    if isinstance(times, pd.DatetimeIndex):
        return times.strftime("%Y-%m-%d %H:%M:%S.%f").tolist()
    return times.to_numpy(float).tolist()


def _chart(panel: Panel, times: "pd.Index[Any]", error_sd: Any) -> dict[str, Any]:
    places, (low, high) = as_places(times), panel.band or (None, None)
    given = {"line": panel.line, "readings": panel.readings, "low": low, "high": high}
    limits = panel.limits(places)
    if error_sd is not None and error_sd.notna().any():
        centre, width = 0.0 if panel.is_error else panel.line, LIMIT * error_sd.to_numpy()
        given |= {"upper": centre + width, "lower": centre - width}
        reach = MARGIN * LIMIT * float(error_sd.median())
        if limits and panel.is_error and np.isfinite(reach):
            limits = min(limits[0], -reach), max(limits[1], reach)
    elif panel.is_health:
        given["upper"] = np.ones(len(times))
    elif panel.about == "input":
        given["line"] = pd.Series(panel.line).ffill().to_numpy()
        limits = Panel(panel.name, "", readings=panel.line).limits(places)  # all of it, as readings
    curves = {key: values for key, values in given.items() if values is not None}
    rows = extremes([curves.get("readings", curves["line"])], places, BUCKETS)
    chart = {
        key: np.where(np.isfinite(v[rows]), v[rows].astype(object), np.array(None)).tolist()
        for key, v in curves.items()
    }
    named = {"name": panel.name, "about": panel.about}
    return chart | named | {"times": _stamps(times[rows]), "limits": limits}
