"""The picture of a diagnosis: the record, the missing terms, and what the parameters follow."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rpe.report.canvas import (
    AMBER,
    BLUE,
    GREY,
    MOST_PANELS,
    RED,
    TEXT,
    add_key,
    draw_panels,
    short,
    title,
)
from rpe.report.panels import Z, panels_of, times_of

MOST_BARS = 6
LEAST_STATISTIC = 20  # that the axis reaches: past the χ² at which a term is usually asked for


def diagnosis(found: Any, figure: Figure) -> None:
    tested = found._foremost.dropna(subset="statistic")[:MOST_BARS]
    paths = found._account.paths if found._account else []
    panels = [
        p for p in panels_of(found.trajectory) if p.about != "estimate" or p.name in found.params
    ]
    spare = len(paths) + (not tested.empty)
    all_axes, count = (
        draw_panels(figure, times_of(found.trajectory), panels, spare),
        min(len(panels), MOST_PANELS),
    )
    for axes in all_axes[:count]:
        for stretch in found.intervals:
            span = stretch.start_time, stretch.end_time
            axes.axvspan(*span, color=AMBER, alpha=0.2, linewidth=0, label="the model fails")
    for axes, path in zip(all_axes[count:], paths, strict=False):
        _draw_path(axes, path)
    if not tested.empty:
        _draw_terms(all_axes[-1], tested)
    add_key(figure)


def _draw_path(axes: Any, path: Any) -> None:
    """The axis is not stretched for a knot that the record says little of."""
    low, high = path.values - Z * path.sd, path.values + Z * path.sd
    axes.fill_between(path.knots, low, high, color=BLUE, alpha=0.18, linewidth=0)
    axes.plot(path.knots, path.values, "o-", color=BLUE, markersize=3, linewidth=1.3)
    is_sure = path.sd <= 3 * np.nanmedian(path.sd)
    if is_sure.any() and (margin := 0.08 * (high[is_sure].max() - low[is_sure].min())) > 0:
        axes.set_ylim(low[is_sure].min() - margin, high[is_sure].max() + margin)
    axes.set_xlabel("time" if path.signal == "t" else short(path.signal), **TEXT)
    title(axes, path.parameter, "over time" if path.signal == "t" else f"follows {path.signal}")


def _draw_terms(axes: Any, tested: Any) -> None:
    colours = [RED if flag else GREY for flag in tested["significant"]]
    bars = axes.barh(range(len(tested)), tested["statistic"], color=colours, height=0.6)
    axes.bar_label(bars, [_label(row) for _, row in tested.iterrows()], padding=3, fontsize=8)
    axes.set_xlim(0, max(1.45 * axes.get_xlim()[1], LEAST_STATISTIC))
    axes.set_yticks(range(len(tested)), [short(str(n), 28) for n in tested.index], **TEXT)
    axes.set_ylim(max(len(tested), 3) - 0.5, -0.5)
    axes.set_xlabel("χ²")
    title(axes, "Missing terms", "red where the data ask for it")


def _label(row: Any) -> str:
    if row["significant"]:
        return f"explains {100 * row['explains']:.0f} %"
    return f"p = {row['p_value']:.2g}" if row["p_value"] >= 1e-9 else "p < 1e-9"
