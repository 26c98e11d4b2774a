"""The count of work, the limits on it, and the budget for work that nobody asked for by name.

Work is counted from a problem's size, before anything large is allocated:

    seconds = (operations + 1000 * steps) * 5e-9

An *operation* is one array element in one arithmetic pass. A *step* is one NumPy call, or one short
Python function, whatever its size. A count is good to a factor of a few. No clock is read, so every
machine makes the same choices.
"""

import math
import os
from dataclasses import dataclass

from upsell_mdp.errors import InputError, TooLargeError

# Far above any shop's season. Past them, the estimate of the work would itself take too long.
MAX_PERIODS = 5_000_000
MAX_STOCK = 1_000_000
MAX_PRODUCTS = 5_000
MAX_STATES = 20_000_000
MAX_MEMORIES = 20_000
MAX_SECONDS = 1000.0  # work that is counted at more is refused, with advice on making it less
SECONDS_PER_OPERATION = 5e-9  # on one ordinary core, with arrays too large for its cache
OPERATIONS_PER_STEP = 1000  # a call costs the interpreter about 5 microseconds
BUDGET = 120.0
"""The seconds that one command may spend on work that its user did not name."""
SHARE = BUDGET / 4
"""What one part of that work may take, such as each of a report's four sections."""
QUICK = BUDGET / 30
"""Work that is too short to be worth saving."""
TOO_LONG = "It would take too long on a problem of this size."
_MEMORY_VARIABLE = "UPSELL_MDP_MEMORY_GB"
_DEFAULT_GIGABYTES = 4.0  # half of an ordinary laptop


def memory_limit() -> float:
    """The bytes that one computation may take."""
    text = os.environ.get(_MEMORY_VARIABLE, _DEFAULT_GIGABYTES)
    try:
        gigabytes = float(text)
    except ValueError:
        gigabytes = math.nan
    if not gigabytes > 0:
        raise InputError(f'{_MEMORY_VARIABLE} is "{text}", not a positive number of gigabytes.')
    return gigabytes * 1e9


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse `what` if its estimated `size` in bytes is over the limit."""
    if size > (limit := memory_limit()):
        raise TooLargeError(
            f"{what} would take about {gigabytes(size)} of memory, and the limit is "
            f"{gigabytes(limit)} (set {_MEMORY_VARIABLE} to change it).\n{advice}"
        )


def work_seconds(operations: float = 0.0, steps: float = 0.0) -> float:
    """The time for a count of work, as `Cost.seconds` has it."""
    return (operations + OPERATIONS_PER_STEP * steps) * SECONDS_PER_OPERATION


@dataclass(frozen=True)
class Cost:
    """A rough estimate from a problem's size alone. No clock is read, so every machine agrees.

    Attributes:
        memory: The peak, in bytes.
        seconds: The time on one ordinary core.
    """

    memory: float = 0.0
    seconds: float = 0.0

    def require(self, what: str, advice: str) -> None:
        """Refuse work of this cost if it is past the limit on memory or on time.

        Args:
            what: The work, as the subject of the message.
            advice: A sentence on what to change.

        Raises:
            TooLargeError: If it is past either limit.
        """
        require_memory(self.memory, what, advice)
        if self.seconds > MAX_SECONDS:
            raise TooLargeError(
                f"{what} would take about {self.seconds / 60:,.3g} minutes, "
                f"and the limit is {MAX_SECONDS / 60:.0f}.\n{advice}"
            )


def gigabytes(size: float) -> str:
    """A size in bytes, for messages."""
    amount = min(size, 1e300) / 1e9
    return f"{amount:,.0f} GB" if 100 <= amount < 1e9 else f"{amount:.3g} GB"
