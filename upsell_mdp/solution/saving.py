"""Saved solutions: an `.npz` of plain arrays with a JSON header. No pickle, and no code.

One product's file holds its values, and either its policy's tables or the limits under which the
first-order solver recovers its prices from the values. Version 2 of it added `draw`, the rules'
amounts, and arrays that are the same for all audiences. Version 3 added `lotteries`, `levels`, a
belief, deliveries, noise, and the rules' demand and amounts by units.

A range's file holds the tables of its joint policy, or else each product's own file as bytes.
Version 2 of it added deliveries and regular stock to the joint states, and the files of `groups`.
"""

import ast
import io
import json
import zipfile
import zlib
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.checks import require_memory
from upsell_mdp.errors import InputError
from upsell_mdp.files import PathLike, replacing
from upsell_mdp.mdp.belief import Belief
from upsell_mdp.mdp.states import MEMORY, States, StoredPolicy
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
from upsell_mdp.solution.lookup import Record
from upsell_mdp.solvers.assortment.joint import JointPolicy
from upsell_mdp.solvers.assortment.look_ahead import LookAhead, Options
from upsell_mdp.solvers.assortment.policy import AssortmentPolicy, Grouped, Separate, Totals
from upsell_mdp.solvers.assortment.relaxation import Relaxation
from upsell_mdp.solvers.evaluation import PolicyStep
from upsell_mdp.solvers.first_order.solver import restored_result
from upsell_mdp.solvers.solver import SolverResult, Step, Values

PRODUCT, RANGE = "upsell-mdp solution", "upsell-mdp range"
VERSIONS = {PRODUCT: 3, RANGE: 2}
"""The version of each format that is written. All earlier ones are read."""

_DAMAGE = (  # what a file that is not whole can raise
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(LookupError, ValueError, TypeError, AttributeError),
)
_MAKE_ONE = "Make one with `solve --out FILE.npz`."


class _Header(NamedTuple):
    """One product's, besides its problem. The defaults stand for what older versions lack."""

    periods: int
    formulation: tuple[Any, ...]
    """The arguments of `Structure`."""
    solver: str
    commitment: StaticDecision
    warnings: tuple[str, ...]
    details: dict[str, Any]
    regular_stock: dict[str, int]
    memories: list[dict[str, str]]
    values_stride: int
    true_values_stride: int = 1
    draw: Any = ((0, 1.0),)
    lotteries: Any = ()
    levels: Any = None
    evidence_weight: float = 1.0
    amounts: Any = ()
    """The keys of the policy's tables, but for that of the memory."""
    limits: Any = None


def write_solution(solution: Any, path: PathLike) -> None:
    """Write a `Solution` or a `RangeSolution`, whole or not at all."""
    content = _product_file(solution) if isinstance(solution, Record) else _range_file(solution)
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def _file(kind: str, problem: Problem, header: dict[str, Any], arrays: dict[str, Any]) -> Any:
    """The bytes of an `.npz`, as an array."""
    start = {"format": kind, "format_version": VERSIONS[kind], "problem": problem_record(problem)}
    text, file = json.dumps(start | header, default=_plain), io.BytesIO()
    np.savez_compressed(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)
    return np.frombuffer(file.getbuffer(), np.uint8)


def _plain(value: Any) -> Any:
    """What JSON cannot hold: an array as a list, and a user's own parameter as text."""
    return value.tolist() if hasattr(value, "tolist") else repr(value)


def _product_file(solution: Record) -> Any:
    plan, formulation = solution.plan, solution.formulation
    policy, states = plan.policy, plan.policy.states
    arrays: dict[str, Any] = {"values": plan.values.kept}
    if states.belief:
        arrays.update(knots=states.belief.knots)
    if solution.ignore_purchase_info:
        arrays.update(true_values=solution.values.kept)
    amounts, limits = [], None
    if isinstance(policy, StoredPolicy):
        amounts = [key for key in policy.tables if key != MEMORY]
        names = _table_names(amounts)
        arrays.update(menu=policy.distinct_offers, choice=policy.choice)
        arrays.update({names[key]: table for key, table in policy.tables.items()})
    else:
        constraints = *solution.problem.constraints, *formulation.constraints
        limits = limits_record(combined_limits(constraints))
    structure = Structure.of(formulation)
    header = _Header(
        periods=plan.values.periods,
        formulation=(structure.name, structure.static_price, structure.discount_multiples),
        solver=solution.solver,
        commitment=plan.commitment,
        warnings=solution.warnings,
        details=dict(solution.details),
        regular_stock=dict(states.regular_stock),
        memories=_memory_texts(states),
        values_stride=plan.values.stride,
        true_values_stride=solution.values.stride,
        draw=states.draw,
        lotteries=states.lotteries,
        levels=states.levels,
        evidence_weight=states.belief.weight if states.belief else 1.0,
        amounts=amounts,
        limits=limits,
    )
    return _file(PRODUCT, solution.problem, header._asdict(), arrays)


def _table_names(amounts: Any) -> dict[Any, str]:
    """For each table that a stored policy may have, its name in one product's file."""
    return {MEMORY: "next_memory", **{tuple(x): f"amounts_{n}" for n, x in enumerate(amounts)}}


def _range_file(solution: Any) -> Any:
    policy, parts = solution.policy, solution.parts
    arrays: dict[str, Any] = {}
    fields = {name: getattr(solution, name) for name in ("solver", "method", "warnings", "details")}
    header: dict[str, Any] = {"fields": fields}
    if solution.groups:
        arrays = {f"group_{n}": _range_file(each) for n, each in enumerate(solution.groups)}
        return _file(RANGE, solution.problem, header, arrays)
    if isinstance(policy, JointPolicy):
        arrays.update(rungs=policy.rungs, values=policy.values.reshape(len(policy.values), -1))
        header.update(
            effects=[list(each.tables) for each in policy.products],
            memories=list(map(_memory_texts, policy.states)),
            levels=[each.levels for each in policy.states],
            regular_stock=[dict(each.regular_stock) for each in policy.states],
        )
        for j, own in enumerate(policy.products):
            arrays |= {f"offers_{j}": own.distinct_offers, f"choice_{j}": own.choice}
            arrays |= {f"effects_{j}_{n}": each for n, each in enumerate(own.tables.values())}
        return _file(RANGE, solution.problem, header, arrays)
    if isinstance(policy, LookAhead):
        header["totals"] = policy.totals()
        for j, (levels, options) in enumerate(policy.options):
            arrays |= {f"levels_{j}": levels, f"options_{j}": options}
        policy = policy.relaxed
    if not parts:  # the decomposition keeps only its products' tables
        how = solution.formulation, solution.solver, False, (), dict[str, Any]()
        parts = [
            Record(alone, *how, SolverResult(own, values, StaticDecision()), values)
            for alone, own, values in zip(policy.alone, policy.policies, policy.values, strict=True)
        ]
    arrays |= {f"product_{j}": _product_file(each) for j, each in enumerate(parts)}
    return _file(RANGE, solution.problem, header, arrays)


def read_solution(path: PathLike) -> Record | dict[str, Any]:
    """One product's `Record`, or the fields of a `RangeSolution` with `Record`s for its parts."""
    try:
        return _read(path)
    except InputError as error:
        raise error.within(path) from None
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    except _DAMAGE as error:
        raise InputError(
            f"{path}: is truncated, damaged, or not a saved solution ({error}). {_MAKE_ONE}"
        ) from None


def _read(file: Any) -> Any:
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        require_memory(sum(each.file_size for each in members), f"Opening {file}", "")
        arrays = {
            each.filename.removesuffix(".npy"): np.lib.format.read_array(archive.open(each))
            for each in members
        }
    header = json.loads(arrays["header"].tobytes()) if "header" in arrays else {}
    kind, version = header.pop("format", None), header.pop("format_version", 0)
    if kind not in VERSIONS:
        raise InputError(f"is not a saved solution. {_MAKE_ONE}")
    if not 1 <= version <= VERSIONS[kind]:
        raise InputError(
            f"has format version {version}, and this release reads up to version "
            f"{VERSIONS[kind]}. Upgrade upsell-mdp to open a newer solution."
        )
    restored = _restored_product if kind == PRODUCT else _restored_range
    return restored(problem_from_record(header.pop("problem")), header, arrays)


def _restored_product(problem: Problem, fields: Any, arrays: Any) -> Record:
    header, blind = _Header(**fields), "true_values" in arrays
    periods = header.periods
    if problem.periods != periods:  # another release may cut the days into other periods
        problem = problem.replace(periods_per_day=periods // problem.season.length)
    market = Market.of(problem)
    believed = market.without_purchase_info() if blind else market
    knots = arrays.get("knots")
    states = States(
        market.supply,
        header.regular_stock,
        _memories(header.memories),
        draw=_tuples(header.draw),
        lotteries=_tuples(header.lotteries),
        delivered=market.supply - market.stock,
        levels=_tuples(header.levels),
        belief=None if knots is None else Belief(believed, knots, header.evidence_weight),
    )
    formulation, commitment = Structure(*header.formulation), StaticDecision(*header.commitment)
    problem = _with_lost_effects(problem, formulation, header.amounts)

    def values(kept: Any, stride: int, step: Step | None) -> Values:
        if periods != problem.periods or kept.shape != (periods // stride + 1, states.size):
            raise ValueError("its values have the wrong shape")
        return Values(kept, periods, stride, step)

    planned = partial(values, arrays["values"], header.values_stride)
    if header.limits is None:
        offers, choice = arrays["menu"], arrays["choice"]
        if choice.shape != (periods, states.size) or choice.max() >= len(offers):
            raise ValueError("choice does not fit the offers")
        tables = {key: arrays[n] for key, n in _table_names(header.amounts).items() if n in arrays}
        plan = SolverResult(StoredPolicy(states, offers, choice, tables), planned(None), commitment)
    else:
        limits = Limits(**header.limits)
        plan = restored_result(believed, states, limits, formulation, commitment, planned)
    true = plan.values
    if blind:
        step = PolicyStep(plan.policy, market)
        true = values(arrays["true_values"], header.true_values_stride, step)
    warnings = tuple(header.warnings)
    return Record(problem, formulation, header.solver, blind, warnings, header.details, plan, true)


def _restored_range(problem: Problem, header: Any, arrays: Any) -> dict[str, Any]:
    if not problem.is_range:
        raise ValueError("its problem is no range")
    items, fields, parts = range(len(problem.items)), header["fields"], []
    policy: AssortmentPolicy
    groups = [_read(io.BytesIO(each)) for key, each in arrays.items() if key.startswith("group_")]
    if groups:
        policy = Grouped(problem, [each["policy"] for each in groups])
    elif "values" in arrays:
        products = [_joint_product(problem, j, header, arrays) for j in items]
        policy = JointPolicy(problem, products, arrays["rungs"], arrays["values"])
    else:
        parts = [_read(io.BytesIO(arrays.pop(f"product_{j}"))) for j in items]
        policy = Separate.of(problem, parts)
        if "totals" in header:
            options = [Options(arrays[f"levels_{j}"], arrays[f"options_{j}"]) for j in items]
            own, margins = header["totals"]
            policy = LookAhead(Relaxation(problem), policy, options, Totals(own, np.array(margins)))
    restored = {"problem": problem, "policy": policy, "warnings": tuple(fields["warnings"])}
    return {**fields, **restored, "groups": groups, "parts": [] if problem.is_coupled else parts}


def _joint_product(problem: Problem, item: int, header: Any, arrays: Any) -> StoredPolicy:
    levels = _tuples(header["levels"][item]) if "levels" in header else None
    regular_stock = header["regular_stock"][item] if "regular_stock" in header else {}
    states = replace(
        States.of(problem.alone(item)),
        regular_stock=regular_stock,
        ample_stock={},
        memories=_memories(header["memories"][item]),
        levels=levels,
    )
    keys = enumerate(header["effects"][item])
    tables = {tuple(key): arrays[f"effects_{item}_{n}"] for n, key in keys}
    return StoredPolicy(states, arrays[f"offers_{item}"], arrays[f"choice_{item}"], tables)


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


def _tuples(value: Any) -> Any:
    """JSON's nested lists as tuples."""
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _memory_texts(states: States) -> list[dict[str, str]]:
    return [{name: repr(value) for name, value in each.items()} for each in states.memories]


def _memories(texts: list[dict[str, str]]) -> tuple[Mapping[str, Hashable], ...]:
    return tuple({name: _memory(text) for name, text in each.items()} for each in texts)


def _memory(text: str) -> Hashable:
    """A memory from its `repr`. One that is no literal stays text, and is matched as text."""
    try:
        return float(text) if text in ("inf", "-inf") else ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text
