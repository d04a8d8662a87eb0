"""Everything that `rxn` exports is documented, and its examples run as written, after `import rxn`."""

import doctest
import inspect
import re
import sys
import typing
from functools import cached_property

import pytest
import xarray

import rxn


def public_objects():
    """The exported functions and classes, and the public methods and properties of those classes, by name."""
    found = {name: getattr(rxn, name) for name in rxn.__all__ if callable(getattr(rxn, name))}
    for name, cls in list(found.items()):
        bases = [base for base in getattr(cls, "__mro__", ()) if base.__module__.startswith("rxn")]
        fields = getattr(cls, "__dataclass_fields__", ())
        for member, value in (item for base in reversed(bases) for item in vars(base).items()):
            is_code = inspect.isroutine(value) or isinstance(value, property | cached_property)
            if is_code and not member.startswith("_") and member not in fields:
                found[f"{name}.{member}"] = getattr(cls, member)
    return found


PUBLIC = public_objects()
every_public_name = pytest.mark.parametrize("name", PUBLIC)


def arguments_of(thing):
    function = thing.__init__ if inspect.isclass(thing) else thing
    names = inspect.signature(function).parameters if inspect.isroutine(function) and is_ours(function) else ()
    return [name for name in names if name != "self" and not name.startswith("_")]


def is_ours(thing):
    return getattr(thing, "__module__", "").partition(".")[0] in ("rxn", __name__.partition(".")[0])


def result_type(function):
    annotation = function.__annotations__.get("return")
    names = {**vars(sys.modules[function.__module__]), "xarray": xarray}
    return eval(annotation, names) if isinstance(annotation, str) else annotation


def omissions(thing):
    """What its own docstring lacks. An argument counts only where it is described, and not in the example."""
    text = inspect.cleandoc(thing.__doc__ or "")
    prose, arguments = text.partition(">>>")[0], arguments_of(thing)
    is_described = {name: re.search(rf"^ +(\w+, )*\**{name}(, \w+)*:|`{name}`", prose, re.M) for name in arguments}
    lacking = [name for name, found in is_described.items() if not found]
    lacking += ["a summary"] * (not prose.strip()) + ["an example"] * (">>>" not in text)
    if inspect.isfunction(thing) or inspect.ismethod(thing):
        lacking += ["Args"] * (bool(arguments) and "\nArgs:\n" not in prose)
        lacking += ["Raises"] * (bool(arguments) and "\nRaises:\n" not in prose)
        lacking += ["Returns"] * (result_type(thing) is not None and "\nReturns:\n" not in prose)
    return lacking


@every_public_name
def test_the_docstring_is_complete(name):
    assert omissions(PUBLIC[name]) == []


def test_an_incomplete_docstring_is_found():
    def scaled(count, factor) -> int:
        """Multiply the count by a factor.

        Args:
            count: a number of molecules.
        """

    assert omissions(scaled) == ["factor", "an example", "Raises", "Returns"]
    assert omissions(property(lambda self: 1)) == ["a summary", "an example"]
    assert {"compile", "UsageError", "Simulator.load", "Simulator.method", "Comparison.plot"} <= set(PUBLIC)


@every_public_name
def test_the_example_runs(name, folder):
    examples = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__ or "", {"rxn": rxn}, name, None, 0)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(examples, out=report.append).failed, "".join(report)


def test_every_type_that_is_returned_is_exported():
    def classes(annotation):
        inner = [cls for argument in typing.get_args(annotation) for cls in classes(argument)]
        return inner or [annotation] * inspect.isclass(annotation)

    functions = [thing for thing in PUBLIC.values() if inspect.isfunction(thing) or inspect.ismethod(thing)]
    returned = {cls for function in functions for cls in classes(result_type(function)) if is_ours(cls)}
    assert rxn.Timing in returned
    assert returned <= {getattr(rxn, name) for name in rxn.__all__}
