"""The picture of each kind of result, drawn on a figure."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from rpe.report import canvas
from rpe.report.canvas import AMBER, BLUE, GREY, RED, TEXT, add_key, draw_panels, short, title
from rpe.report.diagnoses import diagnosis as diagnosis
from rpe.report.free_runs import fit as fit
from rpe.report.free_runs import free_run as free_run
from rpe.report.panels import Panel, as_drawn, panels_of, times_of
from rpe.report.responses import bode as bode
from rpe.report.responses import step as step
from rpe.report.thinning import History

MOST_NAMED = 8  # alarms in one panel
MOST_SHADED = 200  # faults
DIGIT_WIDTH, DIGIT_HEIGHT = 0.018, 0.1  # of a label, as shares of the smallest panel


def trajectory(history: History, names: Collection[str] | None, figure: Figure) -> None:
    panels = panels_of(history, [names] if isinstance(names, str) else names)
    times = times_of(history)
    all_axes, alarms = draw_panels(figure, times, panels), _within(times, history.alarms)
    for axes, panel in zip(all_axes, panels, strict=False):
        _mark_alarms(axes, panel, alarms)
        _mark_faults(axes, panel, times, history.in_fault.to_numpy())
    add_key(figure)


def _within(times: "pd.Index[Any]", alarms: list[Any]) -> list[Any]:
    """A resumed run also knows of earlier alarms, which would stretch the axis."""
    first, last = as_drawn(times[[0, -1]])
    slack = (last - first) / 1000  # for rounding
    return [alarm for alarm in alarms if first - slack <= alarm.time <= last + slack]


def _mark_faults(axes: Any, panel: Panel, times: "pd.Index[Any]", in_fault: Any) -> None:
    edges = np.flatnonzero(np.diff(in_fault, prepend=False, append=False)).reshape(-1, 2)
    drawn = as_drawn(times)
    for start, end in edges[-MOST_SHADED:]:
        span = drawn[start], drawn[min(end, len(drawn) - 1)]
        axes.axvspan(*span, color=AMBER, alpha=0.15, linewidth=0, label="a fault stands")
    if panel.is_health:
        axes.axhline(1, color=GREY, linestyle="dashed", linewidth=0.8)


def _mark_alarms(axes: Any, panel: Panel, alarms: list[Any]) -> None:
    """Faintly in every panel, and with its kind in that of what it names."""
    own = [
        a
        for a in alarms
        if a.name == panel.name and (a.kind == "parameter") == (panel.about == "estimate")
    ]
    own = [] if panel.is_error else own
    place = {"transform": axes.get_xaxis_transform(), "color": RED}
    if others := [alarm.time for alarm in alarms if alarm.kind != "outlier"]:
        axes.vlines(others, 0, 1, linewidth=0.7, alpha=0.4, linestyles="dashed", **place)
    if own:
        axes.vlines([alarm.time for alarm in own], 0, 1, linewidth=1.1, label="alarm", **place)
    for alarm in own if len(own) <= MOST_NAMED else ():
        axes.text(
            alarm.time,
            0.98,
            f"{alarm.kind} ",
            rotation=90,
            ha="right",
            va="top",
            fontsize=8,
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 0},
            **place,
        )


def forecast(ahead: Any, figure: Figure) -> None:
    held = pd.DataFrame() if ahead._readings is None else ahead._readings.dropna(axis=1, how="all")
    panels = []
    for name, line in ahead.mean.items():
        readings = held[name].to_numpy() if name in held else None
        sd = ahead.sd[name].to_numpy()
        panels.append(Panel(str(name), "forecast", line.to_numpy(), sd, readings))
    for axes in draw_panels(figure, ahead.mean.index, panels):
        axes.autoscale(axis="y")  # here the start is the surest part
    add_key(figure)


def simulation(history: History, figure: Figure) -> None:
    """Its `state` holds the inputs too."""
    panels = []
    for name, line in history.prediction.items():
        readings = (line + history.innovation[name]).to_numpy()
        readings = readings if np.isfinite(readings).any() else None
        panels.append(Panel(str(name), "simulated", line.to_numpy(), None, readings))
    panels += [Panel(str(name), "", line.to_numpy()) for name, line in history.state.items()]
    for axes in draw_panels(figure, times_of(history), panels):
        axes.autoscale(axis="y")
    add_key(figure)


def frontier(table: pd.DataFrame, figure: Figure) -> None:
    names = [str(c).removeprefix("mean.") for c in table if str(c).startswith("mean.")]
    first, *others = canvas.grid(figure, 1 + min(len(names), canvas.MOST_PANELS - 1))
    costs = table["dynamic_cost"], table["measurement_cost"]
    first.plot(*costs, "o-", color=BLUE, markersize=4)
    if (costs[0] > 0).all():
        first.set_xscale("log")
    first.set(xlabel="dynamic cost", ylabel="measurement cost")
    first.margins(0.08, 0.2)
    _label_apart(first, [f"{mu:g}" for mu in table.index], np.column_stack(costs))
    title(first, "Cost-efficient frontier", "marked with μ")
    for axes, name in zip(others, names, strict=False):
        axes.errorbar(
            table.index,
            table[f"mean.{name}"],
            table[f"sd.{name}"],
            fmt="o-",
            color=BLUE,
            markersize=4,
        )
        axes.set(xscale="log", xlabel="μ")
        title(axes, name, "mean and sd along its path")


def _label_apart(axes: Any, texts: list[str], points: Any) -> None:
    """The ends first, and then each point whose label has room."""
    axes.autoscale_view()
    places = (axes.transScale + axes.transLimits).transform(points)
    taken: list[tuple[float, float, float]] = []
    for i in sorted(range(len(texts)), key=lambda i: 0 < i < len(texts) - 1):
        left, height = places[i]
        right = left + DIGIT_WIDTH * len(texts[i])
        if not any(left < r and x < right and abs(height - y) < DIGIT_HEIGHT for x, r, y in taken):
            taken.append((left, right, height))
            axes.annotate(
                texts[i], points[i], xytext=(4, 4), textcoords="offset points", fontsize=8
            )


def units(table: pd.DataFrame, figure: Figure) -> None:
    """From `run_many`: each unit's estimates."""
    wanted = [str(c) for c in table if str(c).startswith("params.")] or ["loglik"]
    places, labels = np.arange(len(table)), [short(str(unit), 14) for unit in table.index]
    alarmed = (table["alarms"] > 0).to_numpy() if "alarms" in table else np.zeros(len(table), bool)
    for axes, column in zip(
        canvas.grid(figure, len(wanted[: canvas.MOST_PANELS])), wanted, strict=False
    ):
        sd = table.get(column.replace("params.", "stderr.", 1)) if column != "loglik" else None
        bars = None if sd is None else 1.96 * sd.where(np.isfinite(sd))
        for rows, style in (
            (~alarmed, {"fmt": "o", "color": BLUE, "markersize": 3}),
            (alarmed, {"fmt": "D", "color": RED, "markersize": 4, "label": "raised an alarm"}),
        ):
            if rows.any():
                own = None if bars is None else bars[rows]
                axes.errorbar(places[rows], table[column][rows], own, **style)
        if len(table) <= 30:
            axes.set_xticks(places, labels, rotation=45, ha="right", **TEXT)
        title(
            axes,
            column.removeprefix("params."),
            "by unit" + ", with 95 % intervals" * (sd is not None),
        )
    add_key(figure)
