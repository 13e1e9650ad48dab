"""How one value in JSON's types differs from an earlier one.

A feed's mark has an entry for each unit, and few of those change from one save to the next.
"""

from typing import Any

LONG = 50  # items, from which a list is compared item by item


def changes(old: Any, new: Any) -> Any:
    """Neither may be altered afterwards.

    >>> changes({"a": 1, "b": [0] * 60}, {"a": 1, "b": [0] * 59 + [7]})
    ['within', None, [('b', ['within', 60, [(59, ['whole', 7])]])]]
    """
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        return ["within", None, [(k, changes(old[k], v)) for k, v in new.items() if v != old[k]]]
    if isinstance(old, list) and isinstance(new, list) and len(new) >= LONG:
        known = len(old)
        found = [(i, ["whole", v]) for i, v in enumerate(new) if i >= known or v != old[i]]
        return ["within", len(new), found]
    return ["whole", new]


def changed(old: Any, found: Any) -> Any:
    """The new one. It may be `old`, altered."""
    if found[0] == "whole":
        return found[1]
    _, length, parts = found
    if length is not None:
        old = (old + [None] * (length - len(old)))[:length]
    for key, part in parts:
        old[key] = changed(old[key], part)
    return old
