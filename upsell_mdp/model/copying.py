"""Copies and pickles of SciPy's random variables that keep their parameters.

`scipy.stats.Normal.__new__` gives a standard normal when it is called without arguments, as
`pickle` and `copy` call it. Left alone, `Normal(mu=50, sigma=10)` would come back as one.
"""

import copyreg
import sys
from typing import Any


def keep_scipy_parameters() -> None:
    """Have `pickle` and `copy` rebuild SciPy's `Normal` without its `__new__`, from now on."""
    if normal := getattr(sys.modules.get("scipy.stats"), "Normal", None):
        copyreg.pickle(normal, _reduced)


def _reduced(variable: Any) -> tuple[Any, ...]:
    return _blank, (type(variable),), vars(variable)


def _blank(kind: type) -> Any:
    keep_scipy_parameters()  # the process that receives one may pass it on
    return object.__new__(kind)
