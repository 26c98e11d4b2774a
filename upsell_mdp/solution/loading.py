"""`load_solution`: one product's, or a range's."""

from typing import Any

from upsell_mdp.files import PathLike
from upsell_mdp.solution.record import Record
from upsell_mdp.solution.saving import read_solution
from upsell_mdp.solution.solution import Solution


def load_solution(path: PathLike) -> Solution:
    """Read a solution that `Solution.save` or `solve --out FILE.npz` wrote, in any release.

    Args:
        path: The `.npz` file. It holds no pickle, and runs no code.

    Returns:
        The solution. A user's own constraint is there as its policy, not as its code.
        For a range, a `RangeSolution`.

    Raises:
        InputError: If the file is missing, damaged or from a newer release.
    """
    found = read_solution(path, _range_solution)
    return Solution(**vars(found)) if isinstance(found, Record) else found


def _range_solution(header: Any, arrays: Any) -> Any:
    from upsell_mdp.solution.range_saving import restored_range
    from upsell_mdp.solution.range_solution import RangeSolution

    return RangeSolution(**restored_range(header, arrays))
