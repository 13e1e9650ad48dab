"""Pictures that cannot flatter: the run on the inputs alone, and what its errors go with."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from rpe.report.canvas import BLUE, GREY, RED, TEXT, add_key, draw_panels, short, title
from rpe.report.panels import Panel, as_drawn

MOST_INPUTS, MOST_LAGS = 6, 20
FEW_OUTPUTS = 3  # with more, there is no room for their errors


def _panels(run: Any, one_step: dict[str, list[Panel]]) -> list[Panel]:
    panels, names = [], run.schema.outputs
    outputs = np.where(np.isfinite(run.outputs), run.outputs, np.nan)
    for name, line, readings in zip(names, outputs.T, run.readings.T, strict=True):
        panels.append(Panel(name, "readings, and the free run", line, None, readings))
        if len(names) <= FEW_OUTPUTS:
            panels.append(Panel(name, "the free run's errors", readings - line, is_error=True))
            panels += one_step.get(name, [])
    inputs = list(zip(run.schema.inputs, run.inputs.T, strict=True))[:MOST_INPUTS]
    return panels + [Panel(name, "input", values) for name, values in inputs]


def _has_moving_input(run: Any) -> bool:
    return bool(np.ptp(run.inputs[:, :MOST_INPUTS], axis=0).any())


def _draw(figure: Figure, run: Any, panels: list[Panel], spare: int) -> list[Any]:
    all_axes = draw_panels(figure, run.times, panels, spare)
    for axes, panel in zip(all_axes, panels, strict=False):
        if panel.readings is None and panel.sd is None and "one-step" not in panel.about:
            axes.autoscale(axis="y")  # a free run's start counts like the rest
    return all_axes


def free_run(run: Any, figure: Figure) -> None:
    has_inputs = _has_moving_input(run)
    all_axes = _draw(figure, run, _panels(run, {}), has_inputs)
    if has_inputs:
        _against_inputs(
            all_axes[-1], run, np.diff(run.errors, axis=0, prepend=np.nan), "errors' changes"
        )
    add_key(figure)


def fit(found: Any, figure: Figure) -> None:
    run, point, residuals = found._free_run, found._point, found.residuals
    one_step = {}
    for j, name in enumerate(run.schema.outputs):
        errors = residuals[name].to_numpy()
        one_step[name] = [Panel(name, "one-step errors, in sd", errors, is_error=True)]
        if found._verdict.grade is None:  # noise drives it, so only predictions can follow
            sd = np.where(point.precisions[:, j] > 0, point.precisions[:, j], np.nan) ** -0.5
            readings, about = run.readings[:, j], "readings, and one step ahead"
            one_step[name].insert(0, Panel(name, about, readings - errors * sd, sd, readings))
    panels, has_inputs = _panels(run, one_step), _has_moving_input(run)
    first_input = next((i for i, panel in enumerate(panels) if panel.about == "input"), len(panels))
    panels[first_input:first_input] = [
        Panel(
            name,
            "its path, given the whole record",
            path.to_numpy(),
            found.paths_sd[name].to_numpy(),
        )
        for name, path in found.paths.items()
    ]
    all_axes = _draw(figure, run, panels, 1 + has_inputs)
    _mark_suspects(all_axes, panels, found)
    _autocorrelation(all_axes[-1], found)
    if has_inputs:
        _against_inputs(all_axes[-2], run, residuals.to_numpy(), "one-step errors")
    add_key(figure)


def _mark_suspects(all_axes: list[Any], panels: list[Panel], found: Any) -> None:
    suspects, numbers = found._suspects(), pd.Index(found._likelihood.record.numbers)
    when = as_drawn(found._free_run.times[numbers.get_indexer(pd.Index(suspects["sample"]))])
    is_reading = (suspects["kind"] == "reading").to_numpy()
    for axes, panel in zip(all_axes, panels, strict=False):
        own = is_reading & (suspects["name"] == panel.name).to_numpy()
        if panel.readings is not None and own.any():
            axes.plot(when[own], suspects["value"][own], "x", color=RED, label="suspect")
        if len(others := when[~is_reading]):
            place = {"transform": axes.get_xaxis_transform(), "color": RED, "linewidth": 0.9}
            axes.vlines(others, 0, 1, linestyles="dashed", label="suspect state or input", **place)


def _lags(count: int) -> Any:
    return np.arange(1, max(min(MOST_LAGS, count // 4), 1) + 1)


def _autocorrelation(axes: Any, found: Any) -> None:
    lags, count = _lags(len(found._free_run.times)), len(found._free_run.schema.outputs)
    correlations, width = found.validate(len(lags)).P, 0.7 / count
    for i in range(count):
        heights = [correlations[lag].iloc[i, i] for lag in lags]
        axes.bar(lags - 0.35 + (i + 0.5) * width, heights, width, color=f"C{i}" if i else BLUE)
    _finish(axes, "Autocorrelation", "of the one-step errors, in sd", "lag")


def _against_inputs(axes: Any, run: Any, errors: Any, what: str) -> None:
    """For each input, its correlation with that output's errors which follow it most."""
    lags, seen = np.r_[0, _lags(len(errors))], np.isfinite(errors)
    errors = np.where(seen, errors, 0.0)
    errors = errors / np.sqrt((errors**2).sum(axis=0) / seen.sum(axis=0).clip(1) + 1e-300)
    lines, names = list[Any](), list[str]()
    for i, name in enumerate(run.schema.inputs[:MOST_INPUTS]):
        if np.ptp(u := run.inputs[:, i] - run.inputs[:, i].mean()):
            earlier = np.array([np.r_[np.zeros(lag), u[: len(u) - lag]] for lag in lags])
            found = earlier @ errors / np.sqrt(earlier**2 @ seen + 1e-300)
            worst = found[:, abs(found).max(axis=0).argmax()]
            lines += axes.plot(lags, worst, ".-", color=f"C{i}" if i else BLUE, linewidth=1)
            names.append(short(name, 14))
    for text in axes.legend(lines, names, fontsize=7, ncols=3, loc="upper right").get_texts():
        text.set(**TEXT)
    _finish(axes, "Correlation with inputs", f"of the {what}, in sd", "samples after the input")


def _finish(axes: Any, name: str, about: str, across: str) -> None:
    for level in (-2, 2):
        axes.axhline(level, color=GREY, linestyle="dashed", linewidth=0.8, label="chance")
    axes.set_xlabel(across)
    axes.locator_params(axis="x", integer=True)
    title(axes, name, about)
