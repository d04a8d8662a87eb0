"""The checked arguments of one call of `run` or `summary`."""

import math
import operator
import os
import secrets
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property, lru_cache
from itertools import accumulate, chain
from typing import Any, NamedTuple, TypedDict
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rxn.compiler.plan.plan import Plan
from rxn.dsl.errors import Diagnostic, UsageError, error_at, nearest
from rxn.dsl.model.model import Formula, Model
from rxn.runtime.arguments.inputs import Inputs
from rxn.runtime.arguments.settings import in_seconds
from rxn.runtime.execution.states import Origin
from rxn.runtime.memory import require_memory

DEFAULT_POINTS = 101
BODY = "body"
"""The name of the dimension of bodies. It prefixes the names of their features, and in `record` selects them all."""
PATCH = "patch"
"""The name of the dimension of the patches of membranes. It prefixes the names of their coordinates."""
NO_LIMIT = 2**62
_MAX_CACHED_POINTS = 10_000
_MAX_THREADS = 1024


class RunOptions(TypedDict, total=False):
    """The keyword arguments of `Simulator.run`."""

    points: int | None
    times: ArrayLike | None
    runs: int | None
    seed: int | None
    set: Mapping[str, object] | None
    record: Iterable[str] | None
    threads: int | None
    max_firings: int | None
    executor: Any
    start: Any
    keep_state: bool


class Column(NamedTuple):
    """Where a recorded name lies in a row of samples, and how its values are to be read."""

    offset: int
    """The offset in the row, or -1 for a parameter that no event changes, which the kernel does not write."""
    whole: bool
    """Whether the values are integers. Otherwise the row holds the bits of floats."""
    shape: tuple[int, ...] = ()
    """The shape of one sample, which for a species in space is that of the space."""
    feature: int = -1
    """The index of the bodies' feature that is recorded, or -1. The shape is then the number of bodies."""
    membrane: str = ""
    """The membrane of a surface species. The shape is then the number of patches, of all membranes."""

    @property
    def is_field(self) -> bool:
        """Whether the column has a value for each voxel or patch."""
        return bool(self.shape) and self.feature < 0


_Columns = tuple[dict[str, Column], NDArray[np.int64], int]
_known_columns: WeakKeyDictionary[Inputs, _Columns] = WeakKeyDictionary()


@dataclass(frozen=True)
class Request:
    """What to simulate and record, with every default filled in."""

    times: NDArray[np.float64]
    runs: int
    seed: int
    threads: int
    max_firings: int
    settings: dict[str, Any]
    """For each name that is set, its `Numbers`, or the `TimeSeries` of an input."""
    columns: dict[str, Column]
    sources: NDArray[np.int64]
    """For each name in a row, the index of its count or output. Counts come first; features of bodies last."""
    recorded_counts: int
    notices: list[Diagnostic]
    origin: Origin
    keeps_state: bool

    @cached_property
    def row_length(self) -> int:
        """The number of values that the kernel writes at each sample time."""
        return sum(math.prod(column.shape) for column in self.columns.values() if column.offset >= 0)

    @property
    def bytes_per_run(self) -> int:
        return 8 * len(self.times) * self.row_length


def make_request(
    inputs: Inputs,
    until: float | None = None,
    points: int | None = None,
    times: ArrayLike | None = None,
    runs: int | None = None,
    seed: int | None = None,
    set: Mapping[str, object] | None = None,
    record: Iterable[str] | None = None,
    threads: int | None = None,
    max_firings: int | None = None,
    origin: Origin | None = None,
    keep_state: bool = False,
) -> Request:
    """Check the arguments of `Simulator.run`, and fill in those that are left out from the model's defaults."""
    defaults, origin = inputs.model.defaults, origin or Origin()
    if origin.states:
        origin.states.check_fit(inputs.plan)
        runs = _first(runs, origin.runs)
    runs = _whole("runs", _first(runs, defaults.runs, 1), 1, NO_LIMIT)
    if origin.runs not in (1, runs):
        raise UsageError(f"the saved state has {origin.runs} runs, not {runs}; leave out runs, or select some with sel")
    runs = runs if inputs.plan.is_random or varies(inputs.model, set) else origin.runs
    if times is None:
        grid = _even_grid(origin.time, _first(until, defaults.until), _first(points, defaults.points, DEFAULT_POINTS))
    elif until is not None or points is not None:
        raise UsageError("give either times, or until and points")
    else:
        grid = _given_grid(origin.time, times)
    if not isinstance(set, Mapping | None):
        raise UsageError(f"set takes a mapping of names to values, not {set!r}")
    settings, notices = inputs.settings.read(set or {}, runs)
    if origin.states:
        settings = inputs.settings.over_state(set or {}, settings, origin)
    return Request(
        grid,
        runs,
        secrets.randbits(48) if seed is None else _whole("seed", seed, 0, 2**64 - 1),
        min(_MAX_THREADS, _cores() if threads is None else _whole("threads", threads, 1, NO_LIMIT)),
        NO_LIMIT if max_firings is None else min(NO_LIMIT, _whole("max_firings", max_firings, 0, math.inf)),
        settings,
        *(_default_columns(inputs) if record is None else _columns(inputs.plan, record)),
        notices,
        origin,
        bool(keep_state),
    )


def refuse_unknown(given: Iterable[str], known: Iterable[str]) -> None:
    """Raise a `UsageError` if any of the keywords `given` is not `known`."""
    for name in sorted({*given} - {*known}):
        raise UsageError(f"unknown argument '{name}'; a parameter is given as set={{'{name}': ...}}")


def _first(*values: Any) -> Any:
    return next((value for value in values if value is not None), None)


def varies(model: Model, settings: object) -> bool:
    """Return whether `set` gives some name a value for each run. The pair that makes a table is one value."""
    tables = {each.name for each in model.inputs}
    return isinstance(settings, Mapping) and any(np.ndim(settings[name]) for name in settings.keys() - tables)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _whole(name: str, value: Any, minimum: int, maximum: float) -> int:
    try:
        number = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        raise UsageError(f"{name} must be a whole number, not {value!r}") from None
    if not minimum <= number <= maximum:
        limit = f"at least {minimum}" if number < minimum else f"at most {maximum}"
        raise UsageError(f"{name} must be {limit}, not {value}")
    return number


def _even_grid(start: float, until: Any, points: Any) -> NDArray[np.float64]:
    if until is None:
        raise UsageError("no end time: give --until (until= in Python), or write 'simulate until T' in the model")
    until = in_seconds("until", until)
    if not isinstance(until, int | float | np.number) or not start <= until <= sys.float_info.max:
        raise UsageError(f"until must be a finite time, {start:.15g} or later, not {until!r}")
    steps = _whole("points", points, 1, NO_LIMIT) - 1
    require_memory(32 * steps, f"{points:,} points", "ask for fewer; --summary and -o save memory only across runs")
    if steps == 0:
        return np.array([float(until)])
    return (_cached_grid if steps < _MAX_CACHED_POINTS else _grid)(float(start), float(until), steps).copy()


def _grid(start: float, until: float, steps: int) -> NDArray[np.float64]:
    # Divide the decimals that were typed, so that a third of 0.3 is 0.1 and not a neighbouring float.
    (first, below), (last, under) = (Decimal(repr(time)).as_integer_ratio() for time in (start, until))
    whole = first * under * steps, last * below - first * under, below * under * steps
    offset, stride, denominator = (each // math.gcd(*whole) for each in whole)
    if max(abs(offset) + stride * steps, denominator) < 2**53:
        return np.asarray((np.arange(steps + 1.0) * stride + offset) / denominator)
    return np.linspace(start, until, steps + 1)


_cached_grid = lru_cache(maxsize=16)(_grid)


def _given_grid(start: float, times: Any) -> NDArray[np.float64]:
    times = in_seconds("times", times)
    try:
        grid = np.array(times, dtype=float, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        raise UsageError("times must be a list of numbers") from None
    if grid.ndim != 1 or not grid.size or not np.isfinite(grid).all() or grid[0] < start or (np.diff(grid) < 0).any():
        raise UsageError(f"times must be a list of finite times, from {start:.15g} or later, in rising order")
    return grid


def body_features(plan: Plan) -> dict[str, int]:
    """Return the index of each feature of the bodies, by the name that it has in results."""
    prefix, names = BODY, plan.bodies.features if plan.bodies else ()
    while any(f"{prefix}.{name}" in plan.model.declarations for name in names):
        prefix += "_"
    return {f"{prefix}.{name}": feature for feature, name in enumerate(names)}


def _default_columns(inputs: Inputs) -> _Columns:
    if inputs not in _known_columns:
        _known_columns[inputs] = _columns(inputs.plan, None)
    return _known_columns[inputs]


def _columns(plan: Plan, record: Iterable[str] | None) -> _Columns:
    """Return the `columns`, `sources` and `recorded_counts` of a request that records these names."""
    model = plan.model
    counts = {species.name: index for index, species in enumerate(model.species)}
    outputs = {name: index for index, name in enumerate(plan.outputs)}
    features = body_features(plan)
    if record is None:
        observed = (formula.name for formula in model.formulas if formula.observed)
        observed = (name for name in observed if name not in model.source.observed)
        molecules = (species.name for species in model.species if not species.is_counter)
        record = [*molecules, *(variable.name for variable in model.variables), *observed, *features]
    groups = {BODY: list(features)} if features and BODY not in model.declarations else {}
    given = [record] if isinstance(record, str) else record
    names = list(dict.fromkeys(member for name in given for member in groups.get(name, [name])))
    for name in (name for name in names if name not in features):
        declared = model.declarations.get(name)
        if declared is None:
            hint = nearest(str(name), [*model.declarations, *features])
            hint = f"did you mean '{BODY}.{name}'?" if f"{BODY}.{name}" in features else hint
            raise error_at(None, f"cannot record '{name}': there is no such name", hint)
        if isinstance(declared, Formula) and name not in outputs:
            raise error_at(declared.position, f"cannot record '{name}'", "declare it with 'observe' in place of 'let'")
    written = [name for name in names if name in counts], [name for name in names if name in outputs]
    widths = [math.prod(plan.sample_shape(counts[name])) for name in written[0]] + [1] * len(written[1])
    offsets = dict(zip(chain(*written), accumulate(widths, initial=0), strict=False))
    columns = {
        name: Column(
            offsets[name],
            plan.is_discrete,
            plan.sample_shape(counts[name]),
            membrane=model.species[counts[name]].membrane,
        )
        if name in counts
        else Column(offsets.get(name, -1), name in outputs and plan.outputs[name].whole)
        for name in names
    }
    sources = [counts[name] for name in written[0]] + [outputs[name] for name in written[1]]
    if bodies := plan.bodies:
        for name in (name for name in names if name in features):
            offset, feature = len(sources) + len(written[0]) * (plan.cells - 1), features[name]
            columns[name] = Column(offset, feature not in bodies.coordinates, (bodies.count,), feature)
            sources += range(len(outputs) + feature, len(outputs) + bodies.count * len(features), len(features))
    return columns, np.array(sources, np.int64), len(written[0])
