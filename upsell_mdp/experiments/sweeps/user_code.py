"""Telling a user's own modules from installed libraries."""

import site
import sys
import sysconfig
from functools import cache
from importlib.metadata import distributions
from pathlib import Path

_OURS = {"upsell_mdp", "upsell_formulations", "numpy", "scipy", "pandas", "cloudpickle"}
_HOMES = {"site-packages", "dist-packages"}


@cache
def is_user_module(module: str) -> bool:
    """Whether a module is a user's own: a script, a notebook or a loose file, and not installed.

    A library counts as installed wherever it lies, a folder on `PYTHONPATH` included.
    """
    package = module.partition(".")[0]
    if package in sys.stdlib_module_names | _OURS:
        return False
    loaded = sys.modules.get(module)
    if module == "__main__" or not (file := getattr(loaded, "__file__", None)):
        return package == module or is_user_module(package)
    return not any(_is_installed(path, package) for path in {Path(file), Path(file).resolve()})


def _is_installed(file: Path, package: str) -> bool:
    homes = sysconfig.get_path("purelib"), site.getusersitepackages(), *site.getsitepackages()
    if file.suffix in (".so", ".pyd") or any(map(file.is_relative_to, homes)):
        return True
    roots = [each.parent for each in (file.with_suffix(""), *file.parents) if each.name == package]
    return any(
        root.name in _HOMES or file.relative_to(root).as_posix() in _recorded(root)
        for root in roots
    )


@cache
def _recorded(folder: Path) -> frozenset[str]:
    """The files that an installer has put in `folder`."""
    records = (each.read_text("RECORD") or "" for each in distributions(path=[str(folder)]))
    return frozenset(line.partition(",")[0] for text in records for line in text.splitlines())
