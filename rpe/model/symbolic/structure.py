"""From a `Spec` to the equations' structure: trees over numbered variables, free of any values.

The leaves are (kind, number), with the kinds that `trees` lists. Models that differ only in their
names or values have equal structures, and share compiled code.
"""

from dataclasses import dataclass

from rpe.errors import ModelError
from rpe.model.spec import KEYS, MOST_NAMES, Spec
from rpe.model.symbolic.events import Events
from rpe.model.symbolic.expression import Tree
from rpe.model.symbolic.formulas import Formulas
from rpe.model.symbolic.resolver import Resolver, Table
from rpe.model.symbolic.trees import TIME, leaves_in, names_in, replaced, without_noise


@dataclass(frozen=True)
class Structure:
    initial: tuple[Tree, ...]
    dynamics: tuple[Tree, ...]
    measurement: tuple[Tree, ...]
    jump: tuple[Tree, ...]  # the state after it; empty if there is none
    delays: tuple[Tree, ...]  # their lengths
    switches: tuple[Tree, ...]
    guards: tuple[Tree, ...]
    tables: tuple[Table, ...]
    estimated: int
    noises: int
    initial_noises: int
    continuous: bool
    interpolate: bool


@dataclass(frozen=True)
class Resolved:
    structure: Structure
    formulas: Formulas
    slots: dict[str, float]  # the estimated parameters first, and what the kernels set last
    origins: tuple[int, ...]  # see `Plan`
    lags: int  # of the inputs
    shared_noises: int
    delays: tuple[tuple[str, Tree], ...]  # each one's input and length
    unused: tuple[str, ...]  # see `Plan`


def resolve(
    spec: Spec,
    source: str = "",
    in_use: frozenset[str] = frozenset(),
    estimated: list[str] | None = None,
) -> Resolved:
    """`source` is the file's text, for line numbers; `in_use` names parameters used elsewhere.

    By default all are `estimated` that are free and do not only set a noise.
    """
    resolver = Resolver(spec, source)
    formulas, events = Formulas(resolver), Events(resolver)
    everything = leaves_in(formulas.everything)  # each later search then has less to go through
    used = names_in("p", everything)
    quiet = map(without_noise, formulas.everything if spec.parameters else ())
    noise_only = used.keys() - names_in("p", quiet) - in_use
    levels = {p.level: name for name, p in spec.parameters.items() if p.level}
    for level in levels.keys() & (in_use | used.keys() - noise_only):
        raise ModelError(
            f"{level!r} is the drift of {levels[level]!r}, so it cannot be in an equation too; "
            "give the drift a parameter of its own"
        )
    in_use |= {level for level, name in levels.items() if name not in noise_only}
    if estimated is None:
        free = (name for name, parameter in spec.parameters.items() if not parameter.held)
        estimated = [name for name in free if name not in noise_only or name in in_use]

    initial = formulas.initial
    dynamics = [events.with_delays(tree) for tree in formulas.dynamics]
    measurement = [events.with_delays(tree) for tree in formulas.measurement]
    jump: list[Tree] = [*formulas.jump]
    dynamics = [events.with_switches(tree) for tree in dynamics] if spec.continuous else dynamics
    slots = {name: resolver.numbers[name] for name in (*estimated, *resolver.numbers)}
    slots |= dict.fromkeys((*formulas.slots, *events.slots), 0.0)

    # A state's past is carried as further states.
    states = [(name, 0) for name in formulas.carried]
    for name, longest in names_in("x", everything).items():
        states += [(name, lag) for lag in range(1, longest + 1)]
    if len(states) > MOST_NAMES:
        raise ModelError(f"the states and their past values are past the limit of {MOST_NAMES}")
    places = [states.index((name, 0)) for name, _ in states]
    dynamics += [("x", name, lag - 1) for name, lag in states if lag]
    jump += [("x", name, lag) for name, lag in states if lag and jump]

    lags = max(names_in("u", everything).values(), default=0)
    measured = names_in("w", measurement)
    shared = {name: 0 for name in names_in("w", dynamics) if name in measured}
    noises, initial_noises = shared | names_in("w", dynamics + measurement), names_in("w", initial)
    numbering: dict[Tree, Tree] = {TIME: ("t",)}
    for kind, variables in (
        ("x", states),
        ("u", [(name, lag) for lag in range(lags + 1) for name in spec.schema.inputs]),
        *((kind, [(name, 0) for name in slots]) for kind in "ps"),
        ("z", [(name, 0) for name in names_in("z", everything)]),
    ):
        numbering |= {(kind, *variable): (kind, i) for i, variable in enumerate(variables)}

    def numbered(trees: list[Tree], noises: dict[str, int] = noises) -> tuple[Tree, ...]:
        leaves = numbering | {("w", name, 0): ("w", i) for i, name in enumerate(noises)}
        return tuple(replaced(tree, leaves) for tree in trees)

    structure = Structure(
        initial=numbered([initial[place] for place in places], initial_noises),
        dynamics=numbered(dynamics),
        measurement=numbered(measurement),
        jump=numbered(jump),
        delays=numbered([length for _, length in events.delays]),
        switches=numbered([value for value, _ in events.switches]),
        guards=numbered([guard for _, guard in events.switches]),
        tables=tuple(resolver.tables),
        estimated=len(estimated),
        noises=len(noises),
        initial_noises=len(initial_noises),
        continuous=spec.continuous,
        interpolate=spec.interpolate,
    )
    origins = tuple(formulas.origins[place] for place in places)
    declared = [n for n, p in spec.parameters.items() if n in KEYS or p.candidate or not p.held]
    declared += [name for name in spec.constants if name in KEYS]
    unused = tuple(name for name in declared if name not in used and name not in in_use)
    rest = len(shared), tuple(events.delays), unused
    return Resolved(structure, formulas, slots, origins, lags, *rest)
