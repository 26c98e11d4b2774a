"""Following a policy that no solver made for the problem, where it may act on a whole range.

If each product's terms depend on its own state alone, `own_policies` gives one policy for each,
and the tools for one product do the rest. Otherwise `jointly` gives a `Following`, which asks the
policy only about the states that arise, and so can be simulated on a range of any size. Where the
joint states are few, `written_out` makes a table of it, and `audit_range` checks it.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from upsell_mdp import checks
from upsell_mdp.display import Finding, progress
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InputError, suggestion
from upsell_mdp.mdp.states import Actions, Policy, States
from upsell_mdp.mdp.traits import Trait, grouped, market_traits
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem, Regular, require_problem
from upsell_mdp.solution.audit import Auditor, Follower, Period, of_all_products, warnings_of
from upsell_mdp.solution.decision import RangeDecision
from upsell_mdp.solution.functions import (
    LAST_PRICE,
    FromFunction,
    InOtherMarket,
    Transfer,
    arguments_of,
    namesakes,
)
from upsell_mdp.solution.lookup import dict_of
from upsell_mdp.solution.tabulation import (
    live_memories,
    rules_to_follow,
    stored,
    tabulated,
)
from upsell_mdp.solvers.assortment.joint import COUPLED, JointLaw, JointPolicy, exact_totals
from upsell_mdp.solvers.assortment.policy import (
    AssortmentActions,
    AssortmentPolicy,
    Separate,
    valuation_in,
)

_KEYS = "prices", "offers", "discounts", "regular_prices"
_OF_SHOPPERS = {Trait.LEARNING, Trait.REGULAR_STOCK}  # coupled products would have them in common
_STATES_SHOWN = 6  # products, in a message


def own_policies(policy: Any, problem: Problem) -> Sequence[Policy] | None:
    """Each product's policy on the states that it has in `problem`; None if they act jointly.

    Args:
        policy: A solution, a function, a `Policy` or an `AssortmentPolicy`; or a list with a
            `Policy` for each product.
        problem: The problem to follow it in.
    """
    items, parts = require_problem(problem).items, getattr(policy, "parts", None)
    if isinstance(policy, list) and len(policy) == len(items):
        return [_as_policy(each, problem.alone(j)) for j, each in enumerate(policy)]
    if problem.is_coupled or parts == () or isinstance(policy, AssortmentPolicy):
        return None
    if parts is None:
        if not _is_by_product(policy, problem):
            return [_as_policy(policy, problem.alone(0))]
        return None if items[1:] else [_OnlyProduct(policy, problem)]
    parts = [parts[j] for j in namesakes(policy.problem, problem)]
    return [InOtherMarket(x.plan.policy, x.problem, problem.alone(j)) for j, x in enumerate(parts)]


def jointly(policy: Any, problem: Problem) -> "Following":
    """What `own_policies` declines, with the rules of `problem` followed."""
    if isinstance(policy, AssortmentPolicy):
        return Following(policy)
    if hasattr(policy, "parts"):
        return Following(InOtherRange(policy.policy, problem))
    if _is_by_product(policy, problem):
        return Following(RangeFunction(policy, problem))
    # A policy for one product leaves the regular prices at their list prices.
    alone = problem.alone(0, [each.price for each in problem.regular])
    own = _as_policy(policy, alone)
    own = tabulated(own, Market.of(alone), rules_to_follow(own, alone.constraints))[0]
    return Following(InOtherRange(Separate(alone, [alone], [own]), problem))


def _as_policy(policy: Any, problem: Problem) -> Policy:
    return policy if isinstance(policy, Policy) else FromFunction(_function(policy), problem)


def _function(policy: Any) -> Callable[..., Any]:
    if not callable(policy):
        advice = " `heuristic(problem, name)` gives a Solution." if isinstance(policy, str) else ""
        raise InputError(
            f"A policy is a Solution or a function, not {checks.shown(policy)}.{advice}"
        )
    return policy


def _is_by_product(policy: Any, problem: Problem) -> bool:
    """Whether a function is written for a range. With one product, its first answer shows that."""
    if len(problem.items) > 1:
        return True
    if not (problem.is_range and callable(policy)):
        return False
    function = RangeFunction(policy, problem)
    (states,) = function.states
    start = [states.start]
    if states.delivered and not states.opening_stock:  # it is not asked without stock
        start[0] += 1
    try:
        _, answer = function.answer(problem.periods, start, [{}])
    except (TypeError, AttributeError, IndexError, InputError):  # it took the stock for a number
        return False
    return isinstance(answer, Mapping | RangeDecision)


class Following(AssortmentPolicy):
    """A policy with what its problem's rules remember, pay and do to demand.

    Args:
        policy: It is asked for its offers, and for the course of any memory of its own.
        auditing: Whether the followers are `Auditor`s.
    """

    def __init__(self, policy: AssortmentPolicy, auditing: bool = False) -> None:
        self.problem = problem = policy.problem
        self._policy = policy
        self.followers: list[Any] = []
        contested = np.array(problem.contested(), bool)
        shared = np.logical_or(contested, [len(x.rungs) > 1 for x in problem.regular])
        self._is_coupled = [shared[problem.audiences(j)].any() for j in range(len(problem.items))]
        for j, own in enumerate(policy.states):
            alone = problem.alone(j)
            market, rules = Market.of(alone), rules_to_follow(policy, alone.constraints)
            if self._is_coupled[j]:
                traits = grouped(market_traits(market, own))
                COUPLED.require({key: traits[key] for key in _OF_SHOPPERS & traits.keys()})
            if auditing:
                has_rival = contested[problem.audiences(j)]
                self.followers.append(Auditor(own, market, alone.constraints, has_rival))
            else:
                self.followers.append(Follower(own, market, rules))
        self.states = [each.states for each in self.followers]

    def actions(self, periods_left: int, state: Ints, exact: bool = False) -> AssortmentActions:
        split = [each.split(own) for each, own in zip(self.followers, state.T, strict=True)]
        if isinstance(self._policy, RangeFunction):  # it reads the rules' memories
            rungs, wanted = self._policy.asked(periods_left, state, self.states)
        else:
            own_state = np.column_stack([own for own, _ in split])
            rungs, wanted = self._policy.actions(periods_left, own_state, exact)
        products = []
        for follower, (own, memory), actions in zip(self.followers, split, wanted, strict=True):
            now = Period(periods_left, memory, own, actions.offers[actions.choice])
            products.append(actions._replace(effects=follower.effects(now, actions.effects)))
        for each in compress(products, self._is_coupled):
            valuation_in(each.effects)  # refuses a rule that changes the traffic
        return AssortmentActions(rungs, products)


class RangeFunction(AssortmentPolicy):
    """A user's function of all the products' states, as `Solution.from_policy` describes it."""

    def __init__(self, function: Callable[..., Any], problem: Problem) -> None:
        self.problem, self._function = problem, _function(function)
        self._positional, self._named = arguments_of(function, problem)
        self.reads = {*self._positional, *self._named}
        self.states = [States.of(problem.alone(j)) for j in range(len(problem.items))]
        if "regular_stock" in self.reads and not problem.season.reviews:
            self.states = [each.with_ample_stock() for each in self.states]
        self._numbers = {each.name: j for j, each in enumerate(problem.items)}
        self._regular = {each.name: each for each in problem.regular}
        # For each regular product, the names of those that its buyers can be offered.
        self._rivals: dict[str, list[str]] = {name: [] for name in self._regular}
        for j, item in enumerate(problem.items):
            for k in problem.audiences(j):
                self._rivals[problem.regular[k].name].append(item.name)
        self._only_offer = {name: own[0] for name, own in self._rivals.items() if len(own) == 1}
        self._moving = [each.name for each in problem.regular if each.rungs[1:]]

    def actions(self, periods_left: int, state: Ints, exact: bool = False) -> AssortmentActions:
        return self.asked(periods_left, state, self.states)

    def asked(self, periods_left: int, state: Ints, states: Sequence[States]) -> AssortmentActions:
        """The actions in some states of `states`, which may have memories beside its own."""
        state, row = np.unique(state, axis=0, return_inverse=True)
        memory, inventory = np.divmod(state, [each.inventories for each in states])
        table = []
        for numbers, own in zip(memory.tolist(), inventory.tolist(), strict=True):
            memories = [each.memories[n] for each, n in zip(states, numbers, strict=True)]
            stock, answer = self.answer(periods_left, own, memories)
            try:
                table.append(self.terms(answer, stock))
            except InputError as error:
                where = _in_words(periods_left, stock, str(error))
                raise error.within(f"The policy, with {where}") from None

        prices, offered, net, rungs = map(np.array, zip(*table, strict=True))
        products = []
        for j, price in enumerate(prices.T):
            own = self.problem.audiences(j)
            upsell = np.where(offered[:, own] == j, net[:, own], NO_OFFER)
            products.append(Actions(np.column_stack([price, upsell]), row.ravel(), {}))
        return AssortmentActions(rungs.astype(int)[row.ravel()], products)

    def answer(self, periods_left: int, inventory: Sequence[int], memories: Sequence[Any]) -> Any:
        """The stocks by name, and what the function returns, given each inventory and memory."""
        season, names = self.problem.season, self._numbers
        parts = zip(names, inventory, self.states, strict=True)
        stock = {name: number % (states.stock + 1) for name, number, states in parts}
        if not (self._moving or any(stock.values())):  # there is nothing to decide
            return stock, {"offers": {}}
        known: dict[str, Any] = {"periods_left": periods_left, "stock": dict(stock)}
        if "days_left" in self.reads:
            known["days_left"] = float(season.time_left(periods_left)) if season.days else None
        if LAST_PRICE in self.reads:
            known[LAST_PRICE] = {name: memories[j].get(LAST_PRICE) for name, j in names.items()}
        if "memory" in self.reads:
            rules = ({k: x for k, x in each.items() if k != LAST_PRICE} for each in memories)
            known["memory"] = dict(zip(names, rules, strict=True))
        if "regular_stock" in self.reads:
            known["regular_stock"] = units = dict[str, Any]()
            for states, own in zip(self.states, inventory, strict=True):
                units |= states.ample_stock
                units |= {name: states.regular_stock_in(own, name) for name in states.regular_stock}
        return stock, self._function(
            *map(known.get, self._positional), **{name: known[name] for name in self._named}
        )

    def terms(self, answer: Any, stock: Mapping[str, int]) -> tuple[list[Any], ...]:
        """Each product's price, and for each regular one: the offer, its price, and the rung."""
        prices, offers, discounts, regular_prices = self._parts(answer)
        price = {}
        for name, units in stock.items():  # one that is sold out needs none
            price[name] = _amount(prices.get(name), math.inf, "price of", name) if units else 0.0
        offered, net = [], []
        for name, rivals in self._rivals.items():
            offer = offers.get(name, self._only_offer.get(name))
            if offer is not None and (not isinstance(offer, str) or offer not in rivals):
                raise InputError(
                    f'buyers of "{name}" cannot be offered {offer!r}. '
                    f"The choices are {', '.join(map(repr, [*rivals, None]))}."
                )
            if offer is None or not stock[offer]:
                offered.append(-1)
                net.append(NO_OFFER)
                continue
            offered.append(self._numbers[offer])
            net.append(price[offer])
            if (discount := discounts.get(name)) is not None:
                net[-1] -= _amount(discount, price[offer], "discount after", name)
        rungs = dict.fromkeys(self._regular, 0)
        for name in *self._moving, *regular_prices:
            rungs[name] = _rung(self._regular[name], regular_prices.get(name))
        return list(price.values()), offered, net, list(rungs.values())

    def _parts(self, answer: Any) -> list[Mapping[str, Any]]:
        """The four dicts of an answer, none of which has a name that is not known."""
        if isinstance(answer, RangeDecision):
            answer = answer.terms()
        if not isinstance(answer, Mapping):
            raise InputError(
                'for a range it must return {"prices": {product: price}, "offers": {regular '
                f"product: product}}}}, or a RangeDecision, not {checks.shown(answer)}."
            )
        for key in answer.keys() - _KEYS:
            raise InputError(f'its answer cannot have the key "{key}". {suggestion(key, _KEYS)}')
        if answer.get("offers") is None and any(self.problem.contested()):
            raise InputError(
                '"offers" is missing: which product does each audience get? '
                'Add "offers": {regular product: product}.'
            )
        parts = [dict_of(key, answer.get(key)) for key in _KEYS]
        for key, part in zip(_KEYS, parts, strict=True):
            known: Any = self._numbers if key == "prices" else self._regular
            for name in part.keys() - known.keys():
                kind = "promotional" if key == "prices" else "regular"
                raise InputError(
                    f'in its {key}, there is no {kind} product "{name}". {suggestion(name, known)}'
                )
        return parts


class _OnlyProduct(FromFunction):
    """A function for a range of one product, as a policy for that product alone."""

    def __init__(self, function: Callable[..., Any], problem: Problem) -> None:
        super().__init__(function, problem.alone(0))
        self._range, self._name = RangeFunction(function, problem), problem.items[0].name

    def _answer(self, known: dict[str, Any]) -> Any:
        by_product = {key: {self._name: known[key]} for key in ("stock", LAST_PRICE, "memory")}
        return super()._answer(known | by_product)

    def _prices(self, answer: Any) -> list[float]:
        price, _, net, _ = self._range.terms(answer, {self._name: 1})
        return [*price, *(net[k] for k in self._range.problem.audiences(0))]


def _in_words(periods_left: int, stock: Mapping[str, int], fault: str) -> str:
    """A state for a message. Of many products, those that the `fault` names come first."""
    names = list(stock)
    if names[_STATES_SHOWN:]:
        names.sort(key=lambda name: f'"{name}"' not in fault)
    shown = ", ".join(f'"{name}" stock {stock[name]}' for name in names[:_STATES_SHOWN])
    return f"{periods_left} periods left, {shown}{' and others' if names[_STATES_SHOWN:] else ''}"


def _amount(value: Any, most: float, what: str, product: str) -> float:
    """`checks.number`, which plain numbers skip: a simulation has millions of them."""
    if type(value) in (float, int) and 0 <= value < 1e30 and value <= most:
        return value
    return checks.number(value, 0, most, f'the {what} "{product}"')


def _rung(product: Regular, price: Any) -> int:
    """A regular price's place on its ladder. None stands for the list price, or the only one."""
    rungs = product.rungs
    if price is None and len(rungs) == 1:
        return 0
    price = product.price if price is None else _amount(price, math.inf, "price of", product.name)
    for number, rung in enumerate(rungs):
        if math.isclose(price, rung):
            return number
    listed = ", ".join(f"{each:g}" for each in rungs)
    raise InputError(f'the price of "{product.name}" cannot be {price:g}, only {listed}.')


class InOtherRange(AssortmentPolicy):
    """A solution's `policy` on the states of another `problem`. Products are matched by name.

    A product that `problem` lacks counts as sold out, and an offer that it does not allow is not
    made. A regular product that has several prices there takes the one that it had at home.
    """

    def __init__(self, policy: AssortmentPolicy, problem: Problem) -> None:
        self.problem, self._policy, home = problem, policy, policy.problem
        self._places = namesakes(home, problem)
        self._regular = {each.name: k for k, each in enumerate(home.regular)}
        self._transfers = [
            Transfer(policy.states[place], home.alone(place), problem.alone(j), self._regular)
            for j, place in enumerate(self._places)
        ]
        self.states = [each.states for each in self._transfers]

    def actions(self, periods_left: int, state: Ints, exact: bool = False) -> AssortmentActions:
        at_home = np.zeros((len(state), len(self._policy.states)), int)
        for place, transfer, own in zip(self._places, self._transfers, state.T, strict=True):
            period, at_home[:, place] = transfer.at_home(periods_left, own)
        home_rungs, wanted = self._policy.actions(period, at_home, exact)
        products = []
        for place, transfer, own in zip(self._places, self._transfers, state.T, strict=True):
            offers, choice, effects = wanted[place]
            offers = np.where(transfer.audiences < 0, NO_OFFER, offers[:, transfer.audiences])
            products.append(Actions(offers, choice, transfer.carried(own, effects)))
        rungs = np.zeros((len(state), len(self.problem.regular)), int)
        for here, product in enumerate(self.problem.regular):
            if product.rungs[1:]:
                rungs[:, here] = self._rungs_of(product, home_rungs)
        return AssortmentActions(rungs, products)

    def _rungs_of(self, product: Regular, home_rungs: Ints) -> Any:
        try:
            if (k := self._regular.get(product.name)) is None:
                return _rung(product, None)
            used, which = np.unique(home_rungs[:, k], return_inverse=True)
            prices: Floats = np.take(self._policy.problem.regular[k].rungs, used)
            return np.take([_rung(product, each) for each in prices], which)
        except InputError as error:
            raise error.within("The policy does not fit this problem") from None


def written_out(policy: Following) -> JointPolicy:
    """The policy in full, with its values.

    It is defined at all stocks, under the opening memories and under each that a period can have.
    """
    problem, asked = policy.problem, []
    live = [[0] for _ in policy.states]
    with progress("Tabulating", problem.periods) as advance:
        for periods_left in range(problem.periods, 0, -1):
            if periods_left == problem.periods or any(each[1:] for each in live):
                law = JointLaw(problem, policy.states)
                law.require_exact()
            own = [each.by_memory[m].ravel() for each, m in zip(law.states, live, strict=True)]
            state = np.stack(np.meshgrid(*own, indexing="ij"), axis=-1).reshape(-1, len(own))
            actions = policy.actions(periods_left, state, exact=True)
            asked.append((periods_left, state, actions))
            effects = (each.effects for each in actions.products)
            live = list(map(live_memories, policy.states, effects))
            advance(1)

    rungs = np.zeros((problem.periods, law.size, len(problem.regular)), np.int16)
    values = np.full((problem.periods + 1, law.size), -np.inf)
    tables: list[list[Any]] = [[] for _ in law.states]
    for periods_left, state, actions in asked:
        joint = np.ravel_multi_index(state.T, law.shape)
        rungs[periods_left - 1, joint], values[periods_left, joint] = actions.rungs, 0.0
        for table, each in zip(tables, actions.products, strict=True):
            table.append((periods_left, joint, each))
    parts = zip(law.states, law.markets, tables, strict=True)
    products = [stored(states, market, law.size, table) for states, market, table in parts]
    result = JointPolicy(problem, products, rungs, values)
    result.fill_values(law)
    return result


def audit_range(policy: AssortmentPolicy) -> Finding:
    """Follow a policy into every joint state that it can reach, and ask each product's rules."""
    audited = Following(policy, auditing=True)
    totals = exact_totals(audited).products
    return of_all_products(policy.problem, list(map(Auditor.finding, audited.followers, totals)))


def breaches_in_range(policy: AssortmentPolicy) -> list[str]:
    """A warning if the policy breaks a constraint, or if that cannot be found out."""
    problem = policy.problem
    if not (problem.constraints or any(each.constraints for each in problem.items)):
        return []
    return warnings_of(partial(audit_range, policy))
