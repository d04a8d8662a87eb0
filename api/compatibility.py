"""Keeps the module names of release 0.1 importable, where its pickles or its manual use them."""

import sys
from importlib import import_module

_MOVED = {
    "rxn.compiler.planner": "rxn.compiler.plan.planner",
    "rxn.compiler.registry": "rxn.compiler.methods.registry",
    "rxn.compiler.registry.info": "rxn.compiler.methods.info",
    "rxn.dsl.readers": "rxn.dsl.formats",
    "rxn.runtime.archive": "rxn.runtime.storage.archive",
    "rxn.runtime.estimators": "rxn.analysis.estimators",
    "rxn.runtime.estimators.estimate": "rxn.analysis.estimators.estimate",
}


def install_aliases() -> None:
    """Register each moved module under its former name."""
    sys.modules.update({former: import_module(present) for former, present in _MOVED.items()})
