"""Saved solutions: an `.npz` of plain arrays with a JSON header. No pickle, and no code."""

import ast
import json
import zipfile
import zlib
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from upsell_mdp.checks import require_memory
from upsell_mdp.errors import InputError
from upsell_mdp.files import PathLike, replacing
from upsell_mdp.mdp.belief import Belief
from upsell_mdp.mdp.policy import MEMORY, Policy, StoredPolicy
from upsell_mdp.mdp.states import States
from upsell_mdp.mdp.traits import policy_traits
from upsell_mdp.model.constraint import Limits, by_name, combined_limits, limits_record
from upsell_mdp.model.formulation import StaticDecision, Structure
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.model.problem_file import (
    RecordedEffects,
    RecordedRule,
    problem_from_record,
    problem_record,
)
from upsell_mdp.solution.record import Record
from upsell_mdp.solvers.evaluation import PolicyStep
from upsell_mdp.solvers.first_order.solver import restored_result
from upsell_mdp.solvers.solver import SolverResult, Step, Values

FORMAT, FORMAT_VERSION = "upsell-mdp solution", 3
"""Version 2 adds `draw`, the rules' amounts, and arrays that are the same for all audiences.

Version 3 adds `lotteries`, `levels`, a belief, deliveries, noise, and the rules' demand and amounts
by units. A solution that has none of those is still written as version 2.
"""
RANGE_FORMAT = "upsell-mdp range"


def write_solution(solution: Record, path: PathLike) -> None:
    """Write `solution`, whole or not at all."""
    plan, formulation = solution.plan, solution.formulation
    policy, states = plan.policy, plan.policy.states
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION if _needs_version_3(solution) else 2,
        "problem": problem_record(solution.problem),
        "periods": plan.values.periods,
        "formulation": [
            formulation.name,
            formulation.static_price,
            Structure.of(formulation).discount_multiples,
        ],
        "solver": solution.solver,
        "commitment": plan.commitment,
        "warnings": solution.warnings,
        "details": dict(solution.details),
        "regular_stock": dict(states.regular_stock),
        "memories": [
            {name: repr(value) for name, value in each.items()} for each in states.memories
        ],
        "draw": states.draw,
        "lotteries": states.lotteries,
        "levels": states.levels,
        "values_stride": plan.values.stride,
    }
    arrays: dict[str, Any] = {"values": plan.values.kept}
    if states.belief:
        arrays["knots"], header["evidence_weight"] = states.belief.knots, states.belief.weight
    if solution.ignore_purchase_info:
        arrays["true_values"], header["true_values_stride"] = (
            solution.values.kept,
            solution.values.stride,
        )
    if isinstance(policy, StoredPolicy):
        arrays |= {"menu": policy.distinct_offers, "choice": policy.choice}
        header["amounts"] = keys = [key for key in policy.tables if key != MEMORY]
        arrays |= {f"amounts_{n}": policy.tables[key] for n, key in enumerate(keys)}
        arrays |= {"next_memory": policy.tables[MEMORY]} if MEMORY in policy.tables else {}
    else:  # its prices are recovered from the values, under these limits
        limits = combined_limits((*solution.problem.constraints, *formulation.constraints))
        header["limits"] = limits_record(limits)
    text = json.dumps(header, default=_plain)
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, header=np.frombuffer(text.encode(), dtype=np.uint8), **arrays)


def _plain(value: Any) -> Any:
    """What JSON cannot hold: an array as a list, and a user's own parameter as text."""
    return value.tolist() if hasattr(value, "tolist") else repr(value)


def _needs_version_3(solution: Record) -> bool:
    policy, problem = solution.plan.policy, solution.problem
    demand = any(hook == "demand" for hook, _ in policy.effects(1, policy.states.openings))
    keys = problem.promotional.deliveries, problem.forecast_error, problem.demand_noise
    return any([demand, *keys, policy.states.levels, *policy_traits(policy)])


def read_solution(path: PathLike, of_range: Callable[[Any, Any], Any] | None = None) -> Any:
    """The `Record` that `Solution.save` wrote, or what `of_range` makes of a range's file."""
    try:
        with zipfile.ZipFile(path) as archive:
            require_memory(
                sum(each.file_size for each in archive.infolist()), f"Opening {path}", ""
            )
        with np.load(path, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes()) if "header" in arrays else {}
            if header.get("format") == RANGE_FORMAT:
                if of_range is None:
                    raise InputError("is the solution of a range, and one product's is needed.")
                return of_range(header, dict(arrays))
            if header.get("format") != FORMAT:
                raise InputError("is not a saved solution. Make one with `solve --out FILE.npz`.")
            if header["format_version"] not in range(1, FORMAT_VERSION + 1):
                raise InputError(
                    f"has format version {header['format_version']}, and this release reads "
                    f"up to version {FORMAT_VERSION}. Upgrade upsell-mdp to open a newer solution."
                )
            return _restored(header, dict(arrays))
    except InputError as error:
        raise error.within(path) from None
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        LookupError,
        ValueError,
        TypeError,
        AttributeError,
        NotImplementedError,
        RuntimeError,
    ) as error:
        raise InputError(
            f"{path}: is truncated, damaged, or not a saved solution ({error}). "
            "Make one with `solve --out FILE.npz`."
        ) from None


def _restored(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> Record:
    problem, periods = problem_from_record(header["problem"]), header["periods"]
    if (
        problem.season.periods_per_day and problem.periods != periods
    ):  # another release may choose other periods
        problem = problem.replace(periods_per_day=periods // problem.season.length)
    memories = tuple(
        {name: memory_from_text(text) for name, text in each.items()} for each in header["memories"]
    )
    draw = tuple(map(tuple, header.get("draw", [(0, 1.0)])))
    lotteries = tuple(tuple(map(tuple, each)) for each in header.get("lotteries", ()))
    market, blind = Market.of(problem), "true_values" in arrays
    believed = market.without_purchase_info() if blind else market
    states = States(
        market.supply,
        header["regular_stock"],
        memories,
        draw=draw,
        lotteries=lotteries,
        delivered=market.supply - market.stock,
        levels=tuple(header["levels"]) if header.get("levels") else None,
        belief=Belief(believed, arrays["knots"], header["evidence_weight"])
        if "knots" in arrays
        else None,
    )
    formulation, commitment = (
        Structure(*header["formulation"]),
        StaticDecision(*header["commitment"]),
    )
    problem = _with_lost_effects(problem, formulation, header.get("amounts", ()))

    def values(key: str, step: Step | None) -> Values:
        stride = header[f"{key}_stride"]
        if periods != problem.periods or arrays[key].shape != (periods // stride + 1, states.size):
            raise ValueError(f"{key} has the wrong shape")
        return Values(arrays[key], periods, stride, step)

    policy: Policy
    if "menu" in arrays:
        named = enumerate(header.get("amounts", ()))
        tables = {tuple(key): arrays[f"amounts_{number}"] for number, key in named}
        tables |= {MEMORY: arrays["next_memory"]} if "next_memory" in arrays else {}
        policy = StoredPolicy(states, offers := arrays["menu"], arrays["choice"], tables)
        if policy.choice.shape != (periods, states.size) or policy.choice.max() >= len(offers):
            raise ValueError("choice does not fit the offers")
        planned = values("values", None)
    else:
        limits = Limits(**header["limits"])
        found = restored_result(
            believed, states, limits, formulation, commitment, lambda step: values("values", step)
        )
        policy, planned = found.policy, found.values
    true = values("true_values", PolicyStep(policy, market)) if blind else planned
    return Record(
        problem,
        formulation,
        header["solver"],
        blind,
        tuple(header["warnings"]),
        header["details"],
        SolverResult(policy, planned, commitment),
        true,
    )


def _with_lost_effects(problem: Problem, formulation: Structure, keys: Any) -> Problem:
    """Mark the rules whose money or demand is in the tables, and whose code is not at hand."""
    names = {name for hook, name in keys if not hook.startswith("measure")}
    named = by_name(problem.constraints)
    formulation.constraints = [
        RecordedEffects(name, Limits()) for name in sorted(names - named.keys())
    ]
    constraints = [
        RecordedEffects(each.label, each.given)
        if name in names and isinstance(each, RecordedRule)
        else each
        for name, each in named.items()
    ]
    return problem.replace(constraints=constraints) if names else problem


def memory_from_text(text: str) -> Hashable:
    """A memory from its `repr`. One that is no literal stays text, and is matched as text."""
    try:
        return float(text) if text in ("inf", "-inf") else ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text
