"""`sbml`, which writes small SBML files from short lines."""

import libsbml
import pytest

from rxn.dsl.sbml.reader import read_sbml
from rxn.dsl.source import Source

_NAMESPACES = {(2, 1): "level2", (2, 4): "level2/version4", (3, 1): "level3/version1/core"}
_LISTS = {
    "functionDefinition": "FunctionDefinitions",
    "unitDefinition": "UnitDefinitions",
    "compartment": "Compartments",
    "species": "Species",
    "parameter": "Parameters",
    "initialAssignment": "InitialAssignments",
    **dict.fromkeys(["assignmentRule", "rateRule", "algebraicRule"], "Rules"),
    "constraint": "Constraints",
    "reaction": "Reactions",
    "event": "Events",
}


def math(formula):
    """From libsbml's infix notation, or from MathML as it stands."""
    if formula.startswith("<"):
        return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{formula}</math>'
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).split("?>", 1)[1]


def tag(kind, inner="", /, **attributes):
    given = {key: str(value).lower() if isinstance(value, bool) else value for key, value in attributes.items()}
    listed = "".join(f' {key}="{value}"' for key, value in given.items() if value is not None)
    return f"<{kind}{listed}>{inner}</{kind}>"


def listed(kind, items):
    inner = "\n".join(items)
    return tag(f"listOf{kind}", f"\n{inner}\n") if inner else ""


class Builder:
    """Each method adds to the model and returns the builder. Species are in the compartment `cell`."""

    math = staticmethod(math)

    def __init__(self, level=3, version=2, size=1, **attributes):
        self.level, self.version = level, version
        self.attributes = ({"substanceUnits": "item"} if level == 3 else {}) | attributes
        self.parts = {name: [] for name in _LISTS.values()}
        self.add("compartment", id="cell", size=size, constant=False)

    def add(self, kind, inner="", /, **attributes):
        self.parts[_LISTS[kind]].append(tag(kind, inner, **attributes))
        return self

    def species(self, id, amount=None, **attributes):
        usual = {"compartment": "cell", "hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False}
        return self.add("species", id=id, initialAmount=amount, **usual | attributes)

    def concentration(self, id, value, **attributes):
        return self.species(id, initialConcentration=value, hasOnlySubstanceUnits=False, **attributes)

    def parameters(self, **values):
        for name, value in values.items():
            self.add("parameter", id=name, value=value, constant=False)
        return self

    def unit(self, id, kind, scale=0):
        unit = tag("unit", kind=kind, scale=scale, exponent=1, multiplier=1)
        return self.add("unitDefinition", listed("Units", [unit]), id=id)

    def function(self, id, formula):
        return self.add("functionDefinition", math(formula), id=id)

    def start(self, name, formula):
        return self.add("initialAssignment", math(formula), symbol=name)

    def rule(self, name, formula, kind="assignmentRule"):
        return self.add(kind, math(formula), variable=name)

    def reaction(self, equation, law, local=None, **attributes):
        """In `equation`, a coefficient is a number, `?` for none, or the id of the species reference."""
        left, right = equation.replace("<->", "->").split("->")
        kind, plural = ("localParameter", "LocalParameters") if self.level == 3 else ("parameter", "Parameters")
        own = listed(plural, [tag(kind, id=name, value=value) for name, value in (local or {}).items()])
        inner = listed("Reactants", self._side(left)) + listed("Products", self._side(right))
        usual = {"id": f"R{len(self.parts['Reactions']) + 1}", "reversible": "<->" in equation}
        return self.add("reaction", inner + (tag("kineticLaw", math(law) + own) if law else ""), **usual | attributes)

    def _side(self, text):
        for term in filter(str.strip, text.split("+")):
            count, name = ["1", *term.split()][-2:]
            given = {"id": count} if count.isidentifier() else {"stoichiometry": None if count == "?" else count}
            yield tag("speciesReference", species=name, constant=False if self.level == 3 else None, **given)

    def event(self, trigger, priority=None, delay=None, held=False, persistent=True, early=False, **settings):
        options = {"initialValue": held, "persistent": persistent} if self.level == 3 else {}
        inner = tag("trigger", math(trigger), **options)
        inner += (tag("priority", math(priority)) if priority else "") + (tag("delay", math(delay)) if delay else "")
        inner += listed("EventAssignments", [tag("eventAssignment", math(v), variable=n) for n, v in settings.items()])
        name = f"E{len(self.parts['Events']) + 1}"
        return self.add("event", inner, id=name, useValuesFromTriggerTime=early if self.level == 3 else None)

    def text(self):
        namespace = _NAMESPACES.get((self.level, self.version), "level3/version2/core")
        lists = "\n".join(filter(None, (listed(name, items) for name, items in self.parts.items())))
        model = tag("model", f"\n{lists}\n", id="test", **self.attributes)
        root = tag("sbml", model, xmlns=f"http://www.sbml.org/sbml/{namespace}", level=self.level, version=self.version)
        return f'<?xml version="1.0" encoding="UTF-8"?>\n{root}\n'

    def read(self, continuous=False, scale=None):
        return read_sbml(Source("test.xml", self.text(), "sbml", scale=scale), continuous)


@pytest.fixture
def sbml():
    return Builder
