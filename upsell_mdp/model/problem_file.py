"""A problem as data: a TOML file whose keys are the fields of `Problem`, or a JSON *record*.

Neither ever runs code. A record is for saved solutions, and holds a little more than a file can:
SciPy's distributions, and the names and limits of a user's own constraints.
"""

import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from upsell_mdp.errors import InputError, UnsupportedError, suggestion
from upsell_mdp.files import PathLike, replacing
from upsell_mdp.model import formulation as registry
from upsell_mdp.model.constraint import (
    Constraint,
    FixedLimits,
    Limits,
    Offer,
    Outcome,
    has_rule,
    limits_record,
)
from upsell_mdp.model.distributions import is_scipy_discrete, scipy_table
from upsell_mdp.model.problem import Lifted, Problem, Regular, Segment
from upsell_mdp.model.schema import Part
from upsell_mdp.tables.text import read_text

FORMAT_VERSION = 1
MAX_BYTES = 20_000_000  # far above any problem, so a larger file is the wrong one


def load_problem(path: PathLike, *, encoding: str | None = None) -> Problem:
    """Read and check a problem file, with any catalogue that it names. No code is run.

    Args:
        path: The TOML file, which may be compressed.
        encoding: The text's encoding, such as "cp1251". Give it only if an error asks for it.

    Returns:
        The `Problem`.

    Raises:
        InputError: If the file cannot be read, or is from a newer release; otherwise with every
            fault that it has.
    """
    data = read_keys(path, encoding)
    try:
        return Problem(**data)
    except InputError as error:
        raise error.within(path) from None


def read_keys(path: PathLike, encoding: str | None = None) -> dict[str, Any]:
    """What a problem file states, with its catalogue, before it is checked as a `Problem`."""
    text = read_text(path, MAX_BYTES, encoding)
    try:
        data = _lower_keys(tomllib.loads(text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: is not valid TOML: {error}.{_culprit(text, error)}") from None
    except InputError as error:
        raise error.within(path) from None
    if (version := data.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise InputError(
            f"{path}: format_version is {version!r}, and this release reads version "
            f"{FORMAT_VERSION}. If the file comes from a newer release, upgrade upsell-mdp."
        )
    if "catalogue" in data:
        _add_catalogue(data, Path(path), encoding)
    return data


def _culprit(text: str, error: Exception) -> str:
    """The line that a TOML error points to, and the character there if it is a lookalike."""
    if not (place := re.search(r"line (\d+), column (\d+)", str(error))):
        return ""
    line, column = text.split("\n")[int(place[1]) - 1], int(place[2]) - 1
    found = line[column : column + 1]
    name = "" if found.isascii() else unicodedata.name(found, "special character").lower()
    hint = f"\nIt has a {name} there. Retype it as plain text." if name else ""
    return f"\n  {line[max(column - 60, 0) : column + 40].strip()}{hint}"


def _add_catalogue(data: dict[str, Any], path: Path, encoding: str | None) -> None:
    from upsell_mdp.tables.catalogue import read_catalogue

    name, listed = data.pop("catalogue"), data.setdefault("regular", [])
    if not isinstance(name, str):
        raise InputError(f"{path}: catalogue must be a file name in quotes, not {name!r}.")
    if isinstance(listed, list):
        listed += read_catalogue(
            path.parent / name, Regular, Segment.model_fields, encoding=encoding
        )


def _lower_keys(node: Any) -> Any:
    if isinstance(node, list):
        return [_lower_keys(each) for each in node]
    if not isinstance(node, dict):
        return node
    lowered: dict[str, Any] = {}
    for key, value in node.items():
        if key.lower() in lowered:
            raise InputError(f"{key.lower()} is given twice, in different letter case.")
        lowered[key.lower()] = _lower_keys(value)
    return lowered


def example_summaries() -> dict[str, str]:
    """The bundled examples by name, each with the comment that heads its file."""
    files = sorted(resources.files("upsell_mdp.examples").iterdir(), key=lambda file: file.name)
    return {
        file.name.removesuffix(".toml"): file.read_text("utf-8").partition("\n")[0].lstrip("# ")
        for file in files
        if file.name.endswith(".toml")
    }


def load_example(name: str) -> Problem:
    """One of the bundled problems.

    Args:
        name: Such as "dissimilar", "similar" or "season". `upsell-mdp list` shows them all.

    Returns:
        The `Problem`.

    Raises:
        InputError: If there is no such example.

    Example:
        >>> problem = load_example("dissimilar")
        >>> problem.horizon, problem.promotional.stock, problem.regular[0].name
        (20, 5, 'shirt')
    """
    if name not in (known := example_summaries()):
        raise InputError(f'There is no example "{name}". {suggestion(name, known)}')
    with resources.as_file(resources.files("upsell_mdp.examples") / f"{name}.toml") as path:
        return load_problem(path)


def to_table(node: Any) -> Any:
    """A problem or a part of one as plain dicts and lists, without what is at its default.

    Constraints and SciPy distributions stay the objects they are.
    """
    if isinstance(node, Part):
        fields = type(node).model_fields
        return {key: to_table(value) for key, value in node if value != fields[key].default}
    return [to_table(each) for each in node] if isinstance(node, tuple) else node


def save_problem(problem: Problem, path: PathLike, *, comment: str = "") -> None:
    """Write a problem file for `load_problem`, whole or not at all.

    Args:
        problem: The problem. What is at its default is left out.
        path: The TOML file.
        comment: Text to head the file with, as comment lines.

    Raises:
        InputError: If the file cannot be written, or the problem has what a file cannot name: a
            SciPy distribution, a constraint that is not installed, or two of one kind.
    """
    table = {"format_version": FORMAT_VERSION, **to_table(problem)}
    for part in (table, *_promotional(table)):
        if settings := _settings(part.pop("constraints", []), path):
            part["constraints"] = settings
    try:
        body = tomli_w.dumps(table)
    except TypeError:
        raise InputError(
            f"{path}: a problem file holds only the named distributions and plain settings."
        ) from None
    # The writer gives every number of a list its own line, which makes an overlap hard to read.
    body = re.sub(
        r"\[\n((?: +[-+.\de]+,\n)+) *\]", lambda m: f"[{' '.join(m[1].split())[:-1]}]", body
    )
    heading = "".join(f"# {line}".rstrip() + "\n" for line in comment.splitlines())
    with replacing(path) as scratch:
        scratch.write_text(heading + body, encoding="utf-8")


def _named(constraint: Constraint) -> tuple[str, Any] | None:
    """The key and the setting of a constraint in a problem file; None if a file cannot name it."""
    if isinstance(constraint, Lifted):
        return constraint.name, False
    return registry.constraint_setting(constraint)


def _settings(constraints: list[Any], path: PathLike) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for each in constraints:
        named = _named(each)
        if named is None or named[0] in settings:
            raise InputError(
                f"{path}: a problem file cannot hold the constraint {each.name}. It names "
                "only constraints that are installed through an entry point, each at most once."
            )
        settings[named[0]] = named[1]
    return settings


class RecordedRule(FixedLimits):
    """Stands in for a user's rule, whose code is not saved. It cannot be solved with."""

    def allows(self, memory: Any, offer: Offer) -> bool:
        raise self._missing()

    def _missing(self) -> UnsupportedError:
        return UnsupportedError(
            f"A saved solution keeps its policy, but not the code of the constraint {self.label}. "
            "To solve again, or to value the policy in another market, put the constraint itself "
            "in the problem's constraints."
        )


class RecordedEffects(RecordedRule):
    """The same for one that pays or changes demand. No policy can be valued without it."""

    def reward(self, memory: Any, offer: Offer, outcome: Outcome) -> float:
        raise self._missing()


def problem_record(problem: Problem) -> dict[str, Any]:
    """`problem` as plain data."""
    record = to_table(problem)
    record.setdefault("constraints", [])
    for part in _constrained(record):
        part["constraints"] = [
            {
                "name": each.name,
                "limits": limits_record(each.limits),
                "rule": has_rule(each),
                "installed": _setting(each),
            }
            for each in part["constraints"]
        ]
    for segment in _segments(record):
        if is_scipy_discrete(segment["distribution"]):
            segment.update(asdict(scipy_table(segment["distribution"])), distribution="table")
        elif not isinstance(segment["distribution"], str):
            segment["distribution"] = _scipy_record(segment["distribution"])
    return record


def problem_from_record(record: Mapping[str, Any]) -> Problem:
    """The inverse of `problem_record`."""
    for segment in _segments(record):
        if isinstance(segment["distribution"], dict):
            segment["distribution"] = _scipy_distribution(**segment["distribution"])
    for part in _constrained(record := dict(record)):
        part["constraints"] = [_constraint(**each) for each in part["constraints"]]
    return Problem(**record)


def _promotional(record: Mapping[str, Any]) -> list[dict[str, Any]]:
    return given if isinstance(given := record["promotional"], list) else [given]


def _constrained(record: dict[str, Any]) -> list[dict[str, Any]]:
    return [record, *(each for each in _promotional(record) if "constraints" in each)]


def _segments(record: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    for product in (*_promotional(record), *record.get("regular", [])):
        yield from product["segments"]


def _setting(constraint: Constraint) -> tuple[str, Any] | None:
    def is_plain(value: Any) -> bool:
        if isinstance(value, list | dict):
            return all(map(is_plain, value.values() if isinstance(value, dict) else value))
        return value is None or isinstance(value, int | float | str)

    named = _named(constraint)
    return named if named and is_plain(named[1]) else None


def _constraint(
    name: str, limits: dict[str, Any], rule: bool, installed: list[Any] | None
) -> Constraint | None:
    if installed == [name, False]:
        return Lifted(name, Limits())
    if installed and installed[0] in registry.installed(registry.CONSTRAINTS):
        return registry.make_constraint(registry.find_constraint(installed[0]), installed[1])
    return (RecordedRule if rule else FixedLimits)(name, Limits(**limits))


def _scipy_record(source: Any) -> dict[str, Any]:
    from scipy import stats

    family: Any = getattr(source, "dist", source)
    name = str(getattr(family, "name", ""))
    given = {"args": getattr(source, "args", ()), "kwds": getattr(source, "kwds", {})}
    if type(family) is stats.rv_histogram:
        edges = np.asarray(family._histogram[1], dtype=float)  # SciPy has no public name for it
        bins = np.diff(family.cdf(edges)).tolist(), edges.tolist()
        return {"name": "rv_histogram", "bins": bins, **given}
    if type(getattr(stats, name, None)) is not type(family):
        raise InputError(
            "A solution can be saved only if its SciPy distributions are discrete ones, "
            "histograms, or named ones, such as scipy.stats.beta(2, 5, scale=100). "
            "`to_frame()` gives the policy of any solution."
        )
    return {"name": name, **given}


def _scipy_distribution(
    name: str, args: list[float], kwds: dict[str, float], bins: Any = None
) -> Any:
    from scipy import stats

    if bins is not None:
        return stats.rv_histogram(bins, density=False)(*args, **kwds)
    if not isinstance(family := getattr(stats, name, None), stats.rv_continuous):
        raise InputError(f'"{name}" is not a continuous SciPy distribution.')
    return family(*args, **kwds)
