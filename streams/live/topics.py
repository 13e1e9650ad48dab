"""What a topic says of its message: whether it was asked for, its unit, and its signal's name."""

from typing import NamedTuple

from streams.errors import Unreadable


class Route(NamedTuple):
    unit: str | None
    signal: str  # the levels that the other wildcards stand for; may be empty
    name: str  # of a bare number


class Topics:
    """`unit` counts, from 1, to the wildcard that names the unit; 0 for none.

    >>> Topics("plant/+/#", unit=1).route("plant/kiln/zone/T1")
    Route(unit='kiln', signal='zone/T1', name='zone/T1')
    """

    def __init__(self, pattern: str, unit: int = 0) -> None:
        self._levels, self.unit = pattern.split("/"), unit
        if self._levels[0] == "$share":  # the group's name is not in the topics
            del self._levels[:2]
        if unit > sum(level in ("+", "#") for level in self._levels):
            raise Unreadable(
                f"unit={unit} counts the topic's wildcards, and it has too few. Write it as in "
                "plant/+/data?unit=1."
            )

    def route(self, topic: str) -> Route | None:
        """None if the pattern does not match it."""
        levels, asked = topic.split("/"), self._levels
        takes_rest = asked[-1:] == ["#"]
        fixed = asked[:-1] if takes_rest else asked
        if len(levels) < len(fixed) or (len(levels) > len(fixed) and not takes_rest):
            return None
        pairs = list(zip(levels, fixed, strict=False))
        if any(wanted not in ("+", got) for got, wanted in pairs):
            return None
        matched = [got for got, wanted in pairs if wanted == "+"]
        rest = levels[len(fixed) :]
        if not self.unit:
            signal = "/".join(matched + rest)
            return Route(None, signal, signal or levels[-1])
        matched += ["/".join(rest)] * takes_rest
        unit = matched.pop(self.unit - 1)
        signal = "/".join(filter(None, matched))
        return Route(unit, signal, signal or ("value" if asked[-1] in ("+", "#") else levels[-1]))
