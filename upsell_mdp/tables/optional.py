"""The readers that are installed only as extras."""

from importlib import import_module
from typing import Any

from upsell_mdp.errors import InputError
from upsell_mdp.files import PathLike


def reader_module(module: str, kind: str, path: PathLike) -> Any:
    """The `module` that reads files of a `kind`, or an `InputError` that says what to install."""
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0].replace("_", "-")
        raise InputError(
            f"{path}: reading {kind} files needs {package}. Run: pip install {package}"
        ) from None
