"""The MDP's arrays and their labels as an `.npz` that needs neither this package nor pickle."""

from typing import Any

import numpy as np
from scipy import sparse

from upsell_mdp.arrays.mdp import Arrays, labels_of
from upsell_mdp.files.atomic import PathLike, replacing
from upsell_mdp.model.capacity import require_memory

FORMAT_VERSION = 1
_LONGEST_HEADER = 9000  # `np.load` refuses one of more than 10,000 bytes


def save_arrays(arrays: Arrays, path: PathLike) -> None:
    """Write every phase. Its transitions are one tall CSR matrix: row a * states + s."""
    require_memory(
        arrays.phases * arrays.source.memory,
        f"Exporting {arrays.phases:,} phases",
        "Use a larger --price-step.",
    )
    content: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "encoding": arrays.encoding,
        "schedule": arrays.schedule,
        "steps_per_period": arrays.steps_per_period,
        "start": arrays.start,
        "terminal": arrays.terminal,
        **_labels("states", labels_of(arrays.source)),
    }
    for number in range(arrays.phases):
        phase = arrays.phase(number)
        tall = sparse.vstack(phase.transitions, format="csr")
        parts = {
            "data": tall.data,
            "indices": tall.indices,
            "indptr": tall.indptr,
            "rewards": phase.rewards,
        }
        content |= {
            f"{key}_{number}": part
            for key, part in (parts | _labels("actions", phase.action_labels)).items()
        }
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **content)


def _labels(key: str, columns: dict[str, Any]) -> dict[str, Any]:
    """The columns as one structured array, so that any product name can be a column's.

    Names that would overflow its header go into an array of their own, beside a plain table.
    """
    plain = [each.astype(str) if each.dtype == object else each for each in columns.values()]
    named = [(name, each.dtype) for name, each in zip(columns, plain, strict=True)]
    if len(str(np.dtype(named).descr).encode()) <= _LONGEST_HEADER:
        return {key: np.asarray(np.rec.fromarrays(plain, dtype=named)).view(np.dtype(named))}
    numeric = all(each.dtype.kind != "U" for each in plain)
    cells = np.column_stack(plain if numeric else [each.astype(str) for each in plain])
    return {key: cells, f"{key}_columns": np.array(list(columns))}
