"""A diagnosis in plain sentences: the verdict, and then each finding with its size."""

from collections.abc import Iterator
from typing import Any

from rpe.diagnosis.table import LEVELS
from rpe.monitoring.alarm import when

VERDICTS = {
    True: "The model is adequate: no test finds fault with it.",
    False: "The model is not adequate.",
    None: "The data cannot tell whether the model is adequate.",
}
MOST_TOLD = 3  # terms
NEAR = 0.9  # of the best term's gain: another that comes so near may be the right one


def tell(found: Any) -> Iterator[str]:
    account = found._account
    yield VERDICTS[found.adequate]
    yield from _terms(found.candidates[found.candidates["significant"]])
    if account and account.improved_run is not None:
        for name, *errors in zip(
            account.outputs, account.free_run, account.improved_run, strict=True
        ):
            after, before = (f"{error:.3g}" for error in errors[::-1])
            yield f"With the first, the best free run misses {name} by {after}, not {before}."
    for name in found.drifting:
        yield from _movement(found, name)
    for interval in found.intervals:
        share = f"{_percent(interval.share)} of the squared one-step error"
        yield f"It fails over {interval}, which hold {share}."
    yield from (f"The errors in {name} are correlated in time." for name in found.correlated)
    if account and found.improved is None:
        yield from _left_over(found, account)
    yield from found.notes


def _percent(share: float) -> str:
    return (
        f"{100 * share:.0f} %"
        if 0.01 <= share <= 0.99
        else "under 1 %"
        if share < 0.5
        else "over 99 %"
    )


def _terms(wanted: Any) -> Iterator[str]:
    for rank, (_, row) in enumerate(wanted[:MOST_TOLD].iterrows()):
        is_near = all(row[size] > NEAR * wanted[size].iloc[0] for size in ("held_out", "explains"))
        lead = ("About as much" if is_near else "Less so") if rank else "The data ask for this most"
        size, chance = (
            f"It explains {_percent(row['explains'])} of the squared error",
            row["p_value"],
        )
        if chance < LEVELS["candidates"]:
            size += f" (p = {chance:.2g})" if chance >= 1e-9 else " (p < 1e-9)"
        else:
            size += ", though it hardly helps a prediction one step ahead"
        yield f"{lead}: {row['meaning']}. {size}."


def _movement(found: Any, name: str) -> Iterator[str]:
    if not found._account:
        yield f"{name} does not stay constant."
    elif name in found._account.shares:  # or else the best term has told it
        signal, share = found.follows[name], _percent(found._account.shares[name])
        cause = "it changes over time" if signal == "t" else f"it follows {signal}"
        if (row := found._account.steps.get(name)) is not None:
            cause = f"it steps at about {when(found._account.times[row])}"
        whole = "the squared error" if found.improved is None else "what is then left"
        yield f"{name} does not stay constant: {cause}, which explains {share} of {whole}."


def _left_over(found: Any, account: Any) -> Iterator[str]:
    if account.follows_inputs:
        yield "Past inputs predict its errors, so the equations lack something."
    for j in account.disturbed if found.adequate else ():
        yield (
            f"Its free run misses {account.outputs[j]} by {account.free_run[j]:.3g}, and its "
            f"predictions by {account.one_step[j]:.3g}. Noise or a disturbance that no input "
            "explains makes the difference."
        )
    if found.adequate is False and len(found.candidates):
        steps = ["list any other measured signals under inputs"]
        if found.drifting:
            steps.insert(0, f"let {found.drifting[0]} drift, and draw its path with rpe fit")
        if found.intervals:
            steps.append("look up what happened where it fails")
        if account.follows_inputs:
            steps.append("add a state, or see what rpe init makes of the record")
        yield f"No term that was tried helps. What to try next: {'; '.join(steps)}."
