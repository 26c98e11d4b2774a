"""A saved range: an `.npz` with a JSON header, like a one-product solution's.

An exact policy is stored as its tables. Otherwise each product's saved solution is nested as bytes.
"""

import json
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from upsell_mdp.errors import InputError
from upsell_mdp.files import PathLike, replacing
from upsell_mdp.mdp.policy import StoredPolicy
from upsell_mdp.mdp.states import States
from upsell_mdp.model.problem import Problem
from upsell_mdp.model.problem_file import problem_from_record, problem_record
from upsell_mdp.solution.saving import RANGE_FORMAT, memory_from_text, read_solution
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers.assortment.joint_law import JointPolicy
from upsell_mdp.solvers.assortment.look_ahead import LookAhead
from upsell_mdp.solvers.assortment.policy import AssortmentPolicy, Separate, Totals
from upsell_mdp.solvers.assortment.relaxation import Relaxation

FORMAT_VERSION = 1


def write_range(
    problem: Problem, policy: AssortmentPolicy, fields: Mapping[str, Any], path: PathLike
) -> None:
    """Write a policy and the other `fields` of its solution, whole or not at all."""
    header: dict[str, Any] = {"format": RANGE_FORMAT, "format_version": FORMAT_VERSION}
    header |= {"problem": problem_record(problem), "fields": fields}
    arrays: dict[str, Any] = {}
    if isinstance(policy, JointPolicy):
        arrays |= {"rungs": policy.rungs, "values": policy.values}
        header["effects"] = [list(each.tables) for each in policy.parts]
        header["memories"] = [
            [{name: repr(value) for name, value in x.items()} for x in each.memories]
            for each in policy.states
        ]
        for j, part in enumerate(policy.parts):
            arrays |= {f"offers_{j}": part.distinct_offers, f"choice_{j}": part.choice}
            arrays |= {f"effects_{j}_{n}": each for n, each in enumerate(part.tables.values())}
    else:
        assert isinstance(policy, Separate | LookAhead)
        if isinstance(policy, LookAhead):
            header["totals"] = policy.totals()
            for j, (levels, options) in enumerate(policy.options):
                arrays |= {f"levels_{j}": levels, f"options_{j}": options}
        with tempfile.TemporaryDirectory() as folder:
            for j, solution in enumerate(policy.parts):
                solution.save(nested := Path(folder, "product.npz"))
                arrays[f"product_{j}"] = np.fromfile(nested, dtype=np.uint8)
    text = json.dumps(header, default=lambda value: value.tolist())
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, header=np.frombuffer(text.encode(), dtype=np.uint8), **arrays)


def restored_range(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of the solution that `write_range` wrote."""
    if header["format_version"] != FORMAT_VERSION:
        raise InputError("is a range from a newer release. Upgrade upsell-mdp to open it.")
    problem, fields = problem_from_record(header["problem"]), header["fields"]
    if not problem.is_range:
        raise ValueError("its problem is no range")
    policy: AssortmentPolicy
    if "values" in arrays:
        stored = [_stored(problem, j, header, arrays) for j in range(len(problem.items))]
        policy = JointPolicy(problem, stored, arrays["rungs"], arrays["values"])
        if policy.values.shape != (problem.periods + 1, policy.law.size):
            raise ValueError("values has the wrong shape")
    else:
        parts = []
        with tempfile.TemporaryDirectory() as folder:
            for j in range(len(problem.items)):
                arrays[f"product_{j}"].tofile(nested := Path(folder, "product.npz"))
                parts.append(Solution(**vars(read_solution(nested))))
        if "totals" in header:
            totals = Totals(header["totals"][0], np.array(header["totals"][1]))
            options = [(arrays[f"levels_{j}"], arrays[f"options_{j}"]) for j in range(len(parts))]
            policy = LookAhead(Relaxation(problem), parts, options, totals)
        else:
            policy = Separate.of(problem, parts)
    return {**fields, "problem": problem, "policy": policy, "warnings": tuple(fields["warnings"])}


def _stored(
    problem: Problem, item: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> StoredPolicy:
    memories = tuple(
        {name: memory_from_text(text) for name, text in each.items()}
        for each in header["memories"][item]
    )
    keys = enumerate(header["effects"][item])
    return StoredPolicy(
        States(problem.items[item].stock, {}, memories),
        arrays[f"offers_{item}"],
        arrays[f"choice_{item}"],
        {tuple(key): arrays[f"effects_{item}_{n}"] for n, key in keys},
    )
