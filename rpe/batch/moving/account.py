"""What a fit says of its moving parameters: a table, and notes."""

import numpy as np
import pandas as pd

from rpe.batch.likelihood import Likelihood, Point
from rpe.batch.moving.levels import evidence, level_places
from rpe.batch.moving.paths import Paths
from rpe.errors import listing

CLEAR = 3.84  # a likelihood ratio; a constant parameter reaches it in under one record in 40


def tabulate(paths: Paths, likelihood: Likelihood, top: Point) -> pd.DataFrame:
    """A row for each. `drift` is its level, and `evidence` the likelihood ratio against none."""
    places, rows, starts = level_places(likelihood), {}, likelihood.record.starts
    ratios = {name: evidence(likelihood, top, own) for name, own in places.items()}
    for name, values in zip(paths.names, paths.values.T, strict=True):
        p = likelihood.plan.parameters[name]
        rows[name] = {
            "kind": "smooth trend" if p.trend else "random walk",
            "drift": top.vector[places[p.level]].mean() if p.level in places else p.drift,
            "evidence": ratios.get(p.level or "", np.nan),
            "first": values[starts[:-1]].mean(),
            "lowest": values.min(),
            "highest": values.max(),
            "last": values[starts[1:] - 1].mean(),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")


def notes_on_paths(paths: Paths, table: pd.DataFrame, likelihood: Likelihood) -> list[str]:
    notes = []
    for (name, p), sd in zip(likelihood.plan.parameters.items(), paths.sd.T, strict=True):
        ratio, straight = table["evidence"][name], " off a straight line" * p.trend
        remedy = "Set its drift to 0, or remove its trend." if p.trend else "Remove its drift."
        if np.isinf(sd).any():
            notes.append(
                f"The data cannot tell the path of {name!r}: it has no effect, or another "
                "parameter or an unknown initial state has the same. Fix one, or give it a prior."
            )
        elif ratio < CLEAR and not table["drift"][name]:
            notes.append(f"{name!r} does not move{straight}: {p.level!r} ends at 0. {remedy}")
        elif ratio < CLEAR:
            notes.append(
                f"There is no clear sign that {name!r} moves{straight}: with {p.level!r} at 0 the "
                f"fit is almost as good (likelihood ratio {ratio:.2g}). {remedy}"
            )
    if paths.clipped:
        notes.append(
            f"The path of {listing(paths.clipped)} would pass its min or max, and is cut off "
            "there; the other figures take no account of that. Widen the bound, or check the model."
        )
    return notes
