"""Checks of the options that estimators share."""

import numbers
from typing import Any

import numpy as np

from rpe.errors import ModelError, shorten
from rpe.model.model import Model


def check_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise ModelError(f"expected an rpe.Model, such as Model.load(path), not {shorten(model)}")
    return model


def check_forgetting(given: Any) -> float:
    if isinstance(given, bool) or not isinstance(given, numbers.Real) or not 0 < float(given) <= 1:
        raise ModelError(
            f"forgetting must be in (0, 1], not {shorten(given)}; 0.99 remembers about 100 samples"
        )
    return float(given)


def check_count(name: str, given: Any, least: int = 0, most: int = 10_000_000) -> int:
    is_whole = isinstance(given, numbers.Integral) and not isinstance(given, bool)
    if not (is_whole and least <= int(given) <= most):
        raise ModelError(
            f"{name} must be a whole number from {least} to {most}, not {shorten(given)}"
        )
    return int(given)


def check_flag(name: str, given: Any) -> bool:
    if not isinstance(given, bool | np.bool_):
        raise ModelError(f"{name} must be True or False, not {shorten(given)}")
    return bool(given)
