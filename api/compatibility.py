"""Keeps the pickles of release 0.1 readable, and the module names that they or its manual use importable."""

import sys
from dataclasses import fields
from importlib import import_module
from typing import Any

_MOVED = {
    "rxn.compiler.planner": "rxn.compiler.plan.planner",
    "rxn.compiler.registry": "rxn.compiler.methods.registry",
    "rxn.compiler.registry.info": "rxn.compiler.methods.info",
    "rxn.dsl.bodies": "rxn.dsl.model.bodies",
    "rxn.dsl.expr": "rxn.dsl.model.maths.expressions",
    "rxn.dsl.space": "rxn.dsl.model.space",
    "rxn.dsl.readers": "rxn.dsl.formats",
    "rxn.runtime.archive": "rxn.runtime.storage.archive",
    "rxn.runtime.estimators": "rxn.analysis.estimators",
    "rxn.runtime.estimators.estimate": "rxn.analysis.estimators.estimate",
    "rxn.runtime.judging": "rxn.analysis",
    "rxn.runtime.judging.comparison": "rxn.analysis.comparison.comparison",
    "rxn.runtime.judging.timing": "rxn.analysis.benchmarking.timing",
    "rxn.runtime.judging.tuning": "rxn.analysis.benchmarking.tuning",
}
_MODEL_CLASSES = ("Defaults", "Event", "Formula", "Model", "Parameter", "Reaction", "Species")


def install_aliases() -> None:
    """Register each moved module under its former name."""
    sys.modules.update({former: import_module(present) for former, present in _MOVED.items()})
    for name in _MODEL_CLASSES:  # rxn.dsl.model was a module, and is now a package
        setattr(import_module("rxn.dsl.model"), name, getattr(import_module("rxn.dsl.model.model"), name))
    vars(sys.modules["rxn.dsl.bodies"])["Place"] = sys.modules["rxn.dsl.bodies"].BodyPlacement
    for name in ("Event", "Reaction", "Species"):
        getattr(import_module("rxn.dsl.model"), name).__setstate__ = _set_fields


def _set_fields(part: Any, values: list[Any]) -> None:
    """Unpickle a part from its fields in order. Those that were added since it was pickled take their defaults."""
    for number, field in enumerate(fields(part)):
        object.__setattr__(part, field.name, values[number] if number < len(values) else field.default)
