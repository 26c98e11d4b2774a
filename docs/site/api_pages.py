"""The API pages: every name in an `__all__`, sorted into topics by where it is defined."""

import inspect
import re
from importlib import import_module
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

# For each page: its title, the module that exports its names, and the places that define them.
_TOPICS = {
    "problems": ("Problems", "upsell_mdp", ("model.problem",)),
    "solving": (
        "Solving",
        "upsell_mdp",
        ("solving", "solution", "model.decision"),
    ),
    "analysis": (
        "Simulating, comparing, checking and sweeping",
        "upsell_mdp",
        ("analysis",),
    ),
    "fitting": ("Plans, fits and reports", "upsell_mdp", ("estimation", "retail")),
    "rules": (
        "Rules of your own",
        "upsell_mdp",
        ("model.constraint", "model.formulation", "model.parameters"),
    ),
    "solvers": ("Solvers of your own", "upsell_mdp", ("solvers", "mdp", "model", "checks")),
    "formulations": ("Ready-made formulations and constraints", "upsell_formulations", ("",)),
    "plots": ("Plots", "upsell_mdp.plots", ("",)),
    "testing": ("Testing", "upsell_mdp.testing", ("",)),
    "errors": ("Errors", "upsell_mdp", ("errors",)),
}


def _topic(module: str, item: Any) -> str:
    """The page with the most specific place that holds `item`."""
    home = item.__module__.partition(".")[2]
    matches = [
        (len(place), page)
        for page, (_, exporter, places) in _TOPICS.items()
        for place in places
        if exporter == module and home.startswith(place)
    ]
    if not matches:
        raise LookupError(f"No API page takes the names of {item.__module__}.")
    return max(matches)[1]


def _entry(name: str, item: Any) -> str:
    if not inspect.isclass(item):
        return f".. autofunction:: {name}\n"
    lines = [f".. autoclass:: {name}", "   :members:", "   :exclude-members: model_config"]
    if item.__base__.__name__ in import_module("upsell_mdp").__all__:
        lines.append("   :show-inheritance:")
    if name == "Simulation":  # its statistics come from a base that is not public
        lines.append("   :inherited-members: Listing")
    if hasattr(item, "replace"):
        lines += ["", "   .. automethod:: replace"]
    return "\n".join([*lines, ""])


def _page(page: str) -> str:
    title, module, _ = _TOPICS[page]
    exporter = import_module(module)
    items = {name: getattr(exporter, name) for name in exporter.__all__}
    names = [name for name, item in items.items() if _topic(module, item) == page]
    names.sort(key=lambda name: inspect.isclass(items[name]))
    return "\n".join(
        [
            f"{title}\n{'=' * len(title)}\n",
            f"Import these from ``{module}``.\n",
            f".. currentmodule:: {module}\n",
            ".. autosummary::\n   :nosignatures:\n",
            *(f"   {name}" for name in names),
            "",
            *(_entry(name, items[name]) for name in names),
        ]
    )


def _write_pages(app: Sphinx) -> None:
    (folder := Path(app.srcdir) / "api").mkdir(exist_ok=True)
    for page in _TOPICS:
        (folder / f"{page}.rst").write_text(_page(page), encoding="utf-8")


def _list_pages(app: Sphinx, name: str, source: list[str]) -> None:
    if name == "reference":
        pages = "\n".join(f"api/{page}" for page in _TOPICS)
        source[0] += f"\n```{{toctree}}\n:maxdepth: 1\n{pages}\n```\n"


def _mark_up(app: Sphinx, what: str, name: str, item: Any, options: Any, lines: list[str]) -> None:
    """Keep plain text from being read as markup: an equation, `.csv`, a colon in a result."""
    if what == "property" and lines:
        lines[0] = f": {lines[0]}"  # what stands before a colon would be taken for a type
    marked = ["", ""]
    for line in lines:
        line = re.sub(r"`(\.\w+)`", r"``\1``", line)
        line = re.sub(r"(?<=\w`)s\b", r"\\ s", line)  # a plural, as in `Solution`s
        if marked[-1] == "Returns:":
            line = f"    : {line.lstrip()}"
        elif line.startswith(" ") and not marked[-1] and marked[-2][:1].strip():
            marked += ["::", ""]
        marked.append(line)
    lines[:] = marked[2:]


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write_pages)
    app.connect("source-read", _list_pages)
    app.connect("autodoc-process-docstring", _mark_up, priority=400)  # before napoleon
