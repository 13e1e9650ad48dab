"""From `rpe run`'s words to an estimator."""

import enum
import os
import re
from typing import TYPE_CHECKING

import rpe
from rpe.errors import ModelError, suggest

if TYPE_CHECKING:
    from rpe.estimators.base import Estimator

BLACK_BOXES = {"arx": "na,nb,nk", "armax": "na,nb,nc,nk", "oe": "nb,nf,nk", "bj": "nb,nc,nd,nf,nk"}


class Method(enum.StrEnum):
    RPE = "rpe"
    LEKF = "lekf"
    EKF = "ekf"
    UKF = "ukf"


def choose(
    model: str,
    method: Method | None,
    forgetting: float,
    startup: int | None,
    y: list[str],
    u: list[str],
    constant: bool,
) -> "Estimator":
    options = {"forgetting": forgetting} | ({} if startup is None else {"startup": startup})
    if startup is not None and (method in (Method.EKF, Method.UKF) or model.lower()[:4] == "arx:"):
        raise ModelError("--startup is for the methods that refit; this one does not")
    if re.match("[A-Za-z]{2,}:", model) and not os.path.exists(model):
        if method is not None:
            raise ModelError("--method is for model files; a black box has its own")
        kind, orders = _black_box(model)
        inputs = _columns(u) or (["u"] if orders.get("nb") else [])
        return getattr(rpe, kind.upper())(
            **orders,
            **options,
            constant=constant,
            inputs=inputs,
            outputs=_columns(y) or ["y"],
        )
    if y or u or constant:
        raise ModelError("--y, --u and --constant are for black boxes; a model file has [columns]")
    kind = (method or Method.RPE).name
    if method not in (Method.EKF, Method.UKF):
        return getattr(rpe, kind)(rpe.Model.load(model), **options)
    if forgetting != 1:
        raise ModelError("a Kalman filter has no forgetting; give parameters a drift in the model")
    return getattr(rpe, kind)(rpe.Model.load(model), joint=True)


def _black_box(text: str) -> tuple[str, dict[str, int]]:
    kind, _, given = text.lower().partition(":")
    if kind not in BLACK_BOXES:
        raise ModelError(f"{kind!r} is no black box; {suggest(kind, BLACK_BOXES)}")
    names, numbers = BLACK_BOXES[kind].split(","), given.split(",")
    fits = len(numbers) == len(names) or (kind == "arx" and len(numbers) == 1)
    if not fits or not all(re.fullmatch(r"\s*-?[0-9]{1,9}\s*", number) for number in numbers):
        raise ModelError(f"write {kind}:{BLACK_BOXES[kind]} with whole numbers, not {text!r}")
    return kind, dict(zip(names, map(int, numbers), strict=False))


def _columns(given: list[str]) -> list[str]:
    """A comma parts two names, unless it is within brackets, as in "Flow (l/s, mean)"."""
    return [name.strip() for text in given for name in re.split(r",(?![^(\[]*[)\]])", text)]
