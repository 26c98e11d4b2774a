"""Problem files: TOML whose keys are the fields of `Problem`. A file never runs code."""

import re
import tomllib
import unicodedata
from importlib import resources
from pathlib import Path
from typing import Any

import tomli_w

from upsell_mdp.errors import InputError, suggestion
from upsell_mdp.files.atomic import PathLike, replacing
from upsell_mdp.files.text import read_text
from upsell_mdp.model import registry
from upsell_mdp.model.assortment import Lifted, Problem
from upsell_mdp.model.schema import Part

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
    from upsell_mdp.files.catalogue import read_catalogue  # needs pandas

    name, listed = data.pop("catalogue"), data.setdefault("regular", [])
    if not isinstance(name, str):
        raise InputError(f"{path}: catalogue must be a file name in quotes, not {name!r}.")
    if isinstance(listed, list):
        listed += read_catalogue(path.parent / name, encoding=encoding)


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
        values = {key: getattr(node, key) for key in type(node).model_fields}
        fields = type(node).model_fields
        return {k: to_table(value) for k, value in values.items() if value != fields[k].default}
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
    items = table["promotional"]
    for part in (table, *(items if isinstance(items, list) else [items])):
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


def _settings(constraints: list[Any], path: PathLike) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for each in constraints:
        named = (
            (each.name, False) if isinstance(each, Lifted) else registry.constraint_setting(each)
        )
        if named is None or named[0] in settings:
            raise InputError(
                f"{path}: a problem file cannot hold the constraint {each.name}. It names "
                "only constraints that are installed through an entry point, each at most once."
            )
        settings[named[0]] = named[1]
    return settings
