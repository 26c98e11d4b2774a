"""Every public function and class says what it takes, holds and gives."""

import dataclasses
import inspect
import re
from functools import cached_property

import pytest

import upsell_formulations
import upsell_mdp as um

MODULES = um, um.plots, um.testing, upsell_formulations
EXPORTS = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
MEMBERS = {
    f"{path}.{name}": getattr(owner, name)
    for path, owner in EXPORTS.items()
    if inspect.isclass(owner)
    for name, member in vars(owner).items()
    if not name.startswith("_")
    and (inspect.isroutine(member) or isinstance(member, property | cached_property))
}
PUBLIC = EXPORTS | MEMBERS | {"upsell_mdp.Problem.replace": um.Problem.replace}


def entries(item, *headings):
    """The names that have a description under those headings of a docstring."""
    pattern = rf"^(?:{'|'.join(headings)}):\n((?: +.+\n?)+)"
    sections = re.findall(pattern, inspect.getdoc(item) or "", re.MULTILINE)
    return set(re.findall(r"^    \**(\w+): +\S", "".join(sections), re.MULTILINE))


def own_fields(owner):
    names = {*inspect.get_annotations(owner)}
    if "__init__" in vars(owner) and not dataclasses.is_dataclass(owner):
        names |= set(re.findall(r"self\.(\w+)(?:: [^=\n]+)? = ", inspect.getsource(owner.__init__)))
    return {name for name in names if not name.startswith("_")}


def gaps(item):
    """What the docstring of a function, property or class lacks, or has too much of."""
    if not (text := item.__doc__ if inspect.isclass(item) else inspect.getdoc(item)):
        return ["no docstring"]
    if inspect.isclass(item):
        return [f"field {name}" for name in sorted(own_fields(item) - entries(item, "Attributes"))]
    if not callable(item):
        return []
    signature, described = inspect.signature(item), entries(item, "Args")
    taken = set(signature.parameters) - {"self"}
    found = [f"argument {name}" for name in sorted(taken - described)]
    found += [f"{name} is no argument" for name in sorted(described - taken)]
    is_method = "." in item.__qualname__  # whose first line may say all about the result
    if not is_method and signature.return_annotation is not None and "\nReturns:\n" not in text:
        found.append("result")
    return found


@pytest.mark.parametrize("path", PUBLIC)
def test_it_is_described(path):
    assert not gaps(PUBLIC[path])


def test_gaps_are_found():
    def function(price, *, stock):
        """It mentions `stock`, which is not enough.

        Args:
            price: Money.
            days: Since removed.
        """

    @dataclasses.dataclass
    class Result:
        """A result.

        Attributes:
            price: Money.
        """

        price: float
        stock: int

    function.__qualname__ = "function"
    assert gaps(function) == ["argument stock", "days is no argument", "result"]
    assert gaps(Result) == ["field stock"]
    assert gaps(lambda: None) == ["no docstring"]
