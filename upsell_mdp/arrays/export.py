"""The MDP's arrays and their labels as an `.npz` that needs neither this package nor pickle."""

from typing import Any

import numpy as np
from scipy import sparse

from upsell_mdp.arrays.mdp import Arrays
from upsell_mdp.files.atomic import PathLike, replacing
from upsell_mdp.model.capacity import require_memory

FORMAT_VERSION = 1


def save_arrays(arrays: Arrays, path: PathLike) -> None:
    """Write every phase. Its transitions are one tall CSR matrix: row a * states + s."""
    require_memory(
        arrays.phases * arrays._encoding.memory,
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
        **_labels("state", arrays._encoding.state_labels()),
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
            for key, part in (parts | _labels("action", phase.action_labels)).items()
        }
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **content)


def _labels(kind: str, columns: dict[str, Any]) -> dict[str, Any]:
    """The columns as one structured array, so that any product name can be a column's."""
    plain = {
        name: each.astype(str) if each.dtype == object else each for name, each in columns.items()
    }
    table = np.empty(
        len(next(iter(plain.values()))), [(name, each.dtype) for name, each in plain.items()]
    )
    for name, each in plain.items():
        table[name] = each
    return {f"{kind}s": table}
