"""A second backward induction, which keeps its own arithmetic: the reference for the solvers.

    V_t(c, s) = max over allowed actions a of  r_t(c, s, a) + E[V_{t-1}(c', max(s - N, 0) + d_t)]

Here t counts the periods left, s is the stock, N the period's demand and d_t a delivery. The
*context* c is the rest of the state: the rules' memory, the regular stock and, under an uncertain
forecast, the units that it has expected so far, on no grid. Money is that of the season's start.

It uses neither the transition laws nor the arrays, and it asks the constraints afresh. A first pass
goes forward, to find the contexts and what each action does in them. A second goes back, and values
all stocks at once: the expectation over N is a convolution.

An action is a row of prices: the announced one, and then each upsell price or `NO_OFFER`. A `Menu`
gives all of them, or a sample.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, special

from upsell_mdp.checks import require_memory
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import TooLargeError, UnsupportedError
from upsell_mdp.mdp.states import BY_UNITS, MEMORY, Effects, branches, distinct, labelled
from upsell_mdp.model.constraint import ExpectationConstraint, by_name
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.formulation import StaticDecision, deepest_multiple, has_parameters
from upsell_mdp.solution.audit import ConstraintEvaluator, Period
from upsell_mdp.solvers.parameter_search import ParameterSearch
from upsell_mdp.solvers.solver import Task

MOST_ACTIONS = 20_000
"""In a period: the most that `enumerated_optimum` lists."""
_MOST_ENTRIES = 500_000_000  # of all its arrays, over the season
_ADVICE = "Check a version with fewer units or periods, or a short price ladder."
_CHUNK = 100_000  # entries that are valued at once, so that the arrays stay in the cache
_TINY = 1e-100  # in place of a 0 that would be divided by
_WRAPPED = 1e-13  # what is left of the coefficients that wrap around in a transform
_NOBODY = 1e-14  # a smaller probability that nobody comes is rounding
_MET = 1e-10  # for targets: relative to the revenue, and to the target
_MOST_STEPS = 60  # for each target; a tiny problem has few policies, and needs about ten


class Menu:
    """The actions that the limits and a static decision leave open, before any rule is asked.

    Args:
        task: Its limits, formulation and regular products.
        static: The static price and discount, if the formulation has them.
        levels: The prices to choose among, where the limits list none.

    Attributes:
        size: The number of actions.
    """

    def __init__(self, task: Task, static: StaticDecision, levels: Any = ()) -> None:
        limits, multiples = task.limits, task.formulation.discount_multiples
        self._price, self._optional = static.price, task.market.offer_costs[1:] > 0
        self._discounts = None
        if multiples is not None:
            self._discounts = np.multiply(multiples, static.discount or 0.0)
        prices = np.array(limits.announced or limits.ladder or levels, dtype=float)
        if static.price is not None:
            prices = np.array([static.price])
        self._nets: dict[float, list[Floats]] = {}  # by announced price, and then by product
        for price in prices[limits.admit(prices, prices)].tolist():
            if limits.ladder or limits.names_discounts:
                nets = limits.upsell_prices(price)
            elif self._discounts is not None:
                nets = price - self._discounts
            elif task.price_step:
                nets = np.append(levels, price)
            else:  # a solver that chooses its own prices meets a cap exactly
                nets = np.append(levels, [price, price - limits.deepest_discount(price)])
            nets = np.unique(nets[limits.admit_upsell(price, nets) & self._is_coupon(price - nets)])
            if len(nets) or not task.market.products:
                or_none = np.append(nets, NO_OFFER)
                self._nets[price] = [or_none if each else nets for each in self._optional]
        self.size = sum(math.prod(map(len, each)) for each in self._nets.values())

    def _is_coupon(self, discount: Floats) -> Any:
        """Whether the static discount, if there is one, allows each amount off."""
        if self._discounts is None:
            return np.ones(discount.shape, dtype=bool)
        return np.isclose(discount[..., None], self._discounts, 1e-9, 1e-12).any(axis=-1)

    def every(self, periods_left: int = 0) -> Floats:
        """All the actions. They are the same in every period."""
        rows = [(p, *nets) for p, each in self._nets.items() for nets in itertools.product(*each)]
        return np.reshape(rows, (-1, 1 + len(self._optional)))

    def among(self, actions: Floats) -> Floats:
        """Those of some actions that keep to the static decision, and withhold only what may be."""
        price, nets = actions[:, :1], actions[:, 1:]
        fits = np.where(nets == NO_OFFER, self._optional, self._is_coupon(price - nets)).all(axis=1)
        if self._price is not None:
            fits &= price[:, 0] == self._price
        return actions[fits]

    def near(self, actions: Floats, count: int, rng: np.random.Generator) -> Floats:
        """A sample of about `count` actions, each of them one of `actions` with some prices moved.

        It moves anything from a single price to all, mostly to a neighbour and sometimes far. So
        it finds what a fault leaves out beside a good action, which a uniform sample would miss.
        """
        if not (len(actions) and self.size):
            return actions[:0]
        rows = rng.choice(actions, count)
        moved = rng.random(rows.shape) < rng.random((count, 1)) ** 2
        moved[np.arange(count), rng.integers(rows.shape[1], size=count)] = True
        steps = moved * np.rint(2 * rng.standard_cauchy(rows.shape))
        prices = _stepped(np.array(list(self._nets)), rows[:, 0], steps[:, 0])
        rows += prices[:, None] - rows[:, :1]  # the discounts go with the price
        rows[:, 0] = prices
        for price in np.unique(prices).tolist():
            own = prices == price
            for audience, nets in enumerate(self._nets[price], 1):
                rows[own, audience] = _stepped(nets, rows[own, audience], steps[own, audience])
        return np.unique(rows, axis=0)


def _stepped(levels: Floats, values: Floats, steps: Any) -> Floats:
    """The levels that are so many steps from the ones nearest to `values`."""
    nearest = np.searchsorted((levels[1:] + levels[:-1]) / 2, values, side="right")
    return levels[np.clip(nearest + steps, 0, len(levels) - 1).astype(int)]


def ladder_commitments(task: Task) -> Sequence[StaticDecision]:
    """Every static price and discount that the task's ladder can have."""
    limits = task.limits
    deepest = deepest_multiple(task.formulation) if task.problem.regular else 0
    found = (
        StaticDecision(
            price if task.formulation.static_price else None,
            (price - net) / deepest if deepest else 0.0,
        )
        for price in limits.ladder or ()
        for net in [price, *limits.upsell_prices(price).tolist()]
        if limits.admit(price, net)
    )
    return list(dict.fromkeys(found))


class _Moves(NamedTuple):
    """What some actions do. *Amounts* are the money, and then what each target measures."""

    sales: Floats
    """Between reviews, (moves, days): the demand. Otherwise (moves, outcomes): the probability
    that each audience refuses its offer, and that it accepts."""
    variance: Floats
    """That of a gamma factor on the demand, with mean 1."""
    rates: Floats
    """(moves, amounts, days): what a day brings while there is stock."""
    by_units: Floats
    """(moves, amounts, units or 1): what the rules give for the period's sales."""
    most: Ints
    """The most units that can sell."""
    after: Ints
    """(moves, outcomes or units or 1): a row of `_Stage.lotteries`."""

    def rows(self, index: Any) -> "_Moves":
        """Some of the moves."""
        parts: Any = (each[index] for each in self)
        return _Moves(*parts)


class _Stage(NamedTuple):
    """One period. A *cell* is a context, a stock and an action that is allowed there."""

    choices: Sequence[tuple[int, slice, Ints]]
    """A context, some stocks, and the cells among which they choose."""
    due: Floats
    """(cells, amounts): what the rules give for the announcement alone."""
    move: Ints
    """Each cell's row of `moves`. Many memories share one."""
    moves: _Moves
    lotteries: list[list[tuple[int, float]]]
    """Distributions over the next period's contexts."""


class Recursion:
    """The best that can be earned with some actions.

    Args:
        task: The market and the constraints.
        actions: For the periods left, (actions, audiences): the price and each upsell price.

    Attributes:
        contexts: By periods left. Each has a joint memory, the regular stock as the number of a
            state among `states`, and an exposure.
        rules: It names the memories in the contexts.
        least: What each constraint in expectation, or *target*, asks for.
        entries: The size of its arrays, over the season.

    Raises:
        UnsupportedError: For risk aversion, or an uncertain forecast beside noise or deliveries.
        TooLargeError: If the arrays would be too large.
    """

    def __init__(self, task: Task, actions: Callable[[int], Floats]) -> None:
        self._market = market = task.market
        if market.risk_aversion:
            raise UnsupportedError("The direct recursion cannot handle risk_aversion.")
        self.states = replace(task.states, levels=None)
        if task.rules and not market.season.reviews:
            self.states = self.states.with_ample_stock()
        named = by_name(task.constraints)
        self.rules = ConstraintEvaluator(named, market, self.states)
        targets = {k: each for k, each in named.items() if isinstance(each, ExpectationConstraint)}
        self._targets = list(targets)
        self.least = np.array([float(each.least(market.supply)) for each in targets.values()])
        self._by_stock, self.entries = bool(market.forecast_error), 0
        self._stages: dict[int, _Stage] = {}
        self.contexts = {market.periods: [(0, self.states.start - market.stock, 0.0)]}
        for left in range(market.periods, 0, -1):
            self.contexts[left - 1] = []
            self._add_stage(left, actions(left))

    # Forward: what each action does.

    def _add_stage(self, left: int, actions: Floats) -> None:
        """Ask the rules about one stock for all or, if they tell stocks apart, about each."""
        market, contexts = self._market, self.contexts[left]
        top = market.most_stock(left)
        stocks = list(range(1, top + 1))
        if not self._by_stock:
            stocks = stocks[-1:]
        if market.deliveries:
            stocks.append(0)
        shape = len(contexts), len(stocks), len(actions)
        size = math.prod(shape) * actions.shape[1] * len(market.intervals(left))
        self._count(left, size)
        require_memory(60.0 * size, "The direct recursion", _ADVICE)
        if not size:
            return
        context, level, action = np.indices(shape).reshape(3, -1)
        memory, regular, exposure = (np.array(x)[context] for x in zip(*contexts, strict=True))
        cells: Any = memory, regular + np.array(stocks)[level], actions[action]
        allowed = np.ones(len(action), dtype=bool)
        for broken in self.rules.objections(Period(left, *cells)).values():
            allowed &= ~broken.any(axis=1)
        now = Period(left, *(each[allowed] for each in cells))
        effects = self.rules.effects(now) if allowed.any() else {}
        hooks = self.rules.hooks.values()
        if not self._by_stock and any(each.counting or each.has_read("stock") for each in hooks):
            self._by_stock = True
            return self._add_stage(left, actions)
        if not effects:
            return

        due, moves, lotteries = self._moves(now, effects, exposure[allowed])
        as_rows = np.hstack([each.reshape(len(due), -1) for each in moves])
        first, move = distinct(labelled(as_rows, 1))
        self._count(left, moves.after[first].size * top * len(market.intervals(left)))
        choices = []
        counts = allowed.reshape(shape).sum(axis=2)
        own_cells = np.split(np.arange(len(due)), counts.cumsum())
        for (context, level), own in zip(np.ndindex(counts.shape), own_cells, strict=False):
            stock = stocks[level]
            lowest = stock if self._by_stock else min(stock, 1)
            if len(own):
                choices.append((context, slice(lowest, stock + 1), own))
        self._stages[left] = _Stage(choices, due, move, moves.rows(first), lotteries)

    def _count(self, left: int, entries: int) -> None:
        """Add a period's entries, unless as many in each later period would be too many."""
        if self.entries + left * entries > _MOST_ENTRIES:
            raise TooLargeError(f"It would need over {_MOST_ENTRIES:,} entries. {_ADVICE}")
        self.entries += entries

    def _moves(self, now: Period, effects: Effects, exposure: Floats) -> tuple[Floats, _Moves, Any]:
        """For each cell, the `due` and the move of a `_Stage`; and its lotteries.

        On day d, audience k gets n_dk offers and accepts with probability W_dk. While stock lasts,

            demand_d = sum over k of n_dk W_dk
            money_d  = sum over k of n_dk (W_dk (net price - unit cost) - offer cost) + payments

        where a rule pays for each offer its difference from the bare announcement.
        """
        market, states, left = self._market, self.states, now.periods_left
        cells, stock, made = len(now.state), states.stock_in(now.state), self.rules.made(now)
        traffic, valuation = np.ones((2, cells, 1, 1))
        variance = np.full(cells, market.demand_noise**2)
        for (hook, _), table in effects.items():
            if hook == "demand":
                traffic, valuation = traffic * table[..., :1], valuation * table[..., 1:2]
                variance = (1 + variance) * (1 + table[:, 0, 2] ** 2) - 1

        days = market.intervals(left)
        on_sale, inventory = states.after_regular_sale(now.state[:, None], market.products)
        comes = traffic * market.rates[days] * on_sale[:, None]  # (cells, days, audiences)
        net = np.where(made, now.offers, 0.0)[:, None]
        fading = days if np.ptp(market.valuation_factors[days]) else days[:1]
        accepts = market.acceptance(net / valuation, interval=fading[:, None]) * made[:, None]
        sold, refused = comes * accepts, comes * (1 - accepts)

        amounts = self._amounts(effects, "", (*made.shape, 2))
        due = amounts[:, :, 0, 0].copy()
        amounts -= due[..., None, None]
        amounts[:, 0] -= (made * market.offer_costs)[..., None]
        amounts[:, 0, :, 1] += net[:, 0] - market.unit_cost
        rates = amounts[..., 0] @ refused.swapaxes(1, 2) + amounts[..., 1] @ sold.swapaxes(1, 2)

        counts = any(each.counting for each in self.rules.hooks.values())
        units = max(states.stock, 2) + 1 if counts else 1
        by_units = self._amounts(effects, BY_UNITS, (cells, 1, units))[:, :, 0]
        memory, regular = effects[MEMORY], (inventory - stock[:, None])[..., None]
        if market.season.reviews:
            sales = sold.sum(axis=2)
            memory = memory[:, :1, : None if memory.shape[2] > 2 else 1]
        else:
            nobody = 1 - comes.sum(axis=2)
            refused[..., 0] += np.where(nobody > _NOBODY, nobody, 0.0)
            sales = np.stack([refused, sold], axis=-1).reshape(cells, -1)
            memory = np.broadcast_to(memory, (*made.shape, 2))
        if market.forecast_error:  # the level of traffic has a gamma posterior
            if variance.any() or market.deliveries:
                raise UnsupportedError(
                    "With noise or deliveries, no exact posterior is enumerated."
                )
            prior = market.forecast_error**-2
            shape = prior + market.stock - stock
            level, exposure = shape / (prior + exposure), exposure + sales.sum(axis=1)
            sales, rates, variance = sales * level[:, None], rates * level[:, None, None], 1 / shape
        after, lotteries = self._next_contexts(left, memory, regular, exposure[:, None, None])
        most = stock if counts else np.full(cells, states.stock)
        return due, _Moves(sales, variance, rates, by_units, most, after), lotteries

    def _amounts(self, effects: Effects, ending: str, shape: tuple[int, ...]) -> Floats:
        """The sum of the rules' tables of one kind, with the amounts along a second axis."""
        total = np.zeros((1 + len(self._targets), *shape))
        for (hook, name), table in effects.items():
            if hook == "reward" + ending:
                total[0] += table
            elif hook == "measure" + ending:
                total[1 + self._targets.index(name)] += table
        return total.swapaxes(0, 1)

    def _next_contexts(self, left: int, *parts: Any) -> tuple[Ints, list[list[tuple[int, float]]]]:
        """Number the next period's contexts, from their parts. A memory may be a random one."""
        memory, regular, exposure = np.broadcast_arrays(*parts)
        if left == 1:  # only the stock matters then
            self.contexts[0] = [(0, 0, 0.0)]
            return np.zeros((len(memory), 1), dtype=int), [[(0, 1.0)]]
        first, after = distinct(memory, regular, exposure)
        numbers: dict[tuple[int, int, float], int] = {}
        lotteries = []
        for cell in first.tolist():
            rest = regular.item(cell), exposure.item(cell)
            drawn = branches(memory.item(cell), self.rules.joint.lotteries)
            lotteries.append([(numbers.setdefault((m, *rest), len(numbers)), p) for m, p in drawn])
        self.contexts[left - 1] = list(numbers)
        return after.reshape(len(memory), -1), lotteries

    # Backward: the values.

    def values(self, multipliers: Any = ()) -> dict[int, Floats]:
        """By periods left, (contexts, amounts, stocks) under the best policy.

        That has the most money + `multipliers` . measures. Its money is -inf where the constraints
        cannot be kept, and at a stock that the period cannot have.
        """
        market, weights = self._market, np.append(1.0, multipliers)
        discounting = market.discount_factor ** np.arange(market.duration + 1.0)
        stocks = np.arange(market.supply + 1)
        values: dict[int, Floats] = {}
        for left in range(market.periods + 1):
            best = values[left] = np.zeros((len(self.contexts[left]), len(weights), len(stocks)))
            if not left:
                best[:, 0] = discounting[-1] * market.salvage * stocks
                continue
            best[:, 0, 0 if market.deliveries else 1 :] = -np.inf
            if left not in self._stages:
                continue
            stage, worth = self._stages[left], np.ones((len(weights), len(market.intervals(left))))
            worth[0] = discounting[market.season.span(left)]
            later = np.array([sum(p * values[left - 1][c] for c, p in x) for x in stage.lotteries])
            later = later[..., np.minimum(stocks + market.deliveries.get(left - 1, 0), stocks[-1])]
            step = _CHUNK // (len(stocks) * stage.moves.after.shape[1]) + 1
            starts = range(0, len(stage.moves.after), step)
            chunks = (stage.moves.rows(slice(start, start + step)) for start in starts)
            totals = np.concatenate([self._totals(each, worth, later) for each in chunks])
            for context, levels, cells in stage.choices:
                own = (
                    totals[stage.move[cells], :, levels] + stage.due[cells, :, None] * worth[:, :1]
                )
                chosen = np.einsum("k,aks->as", weights, own).argmax(axis=0)
                best[context, :, levels] = own[chosen, :, np.arange(len(chosen))].T
        return values

    def _totals(self, moves: _Moves, worth: Floats, later: Floats) -> Floats:
        """(moves, amounts, stocks), now and later. `worth` is that of each amount on each day."""
        market, stocks = self._market, np.arange(later.shape[-1])
        rates, count = moves.rates * worth, len(moves.sales)
        if market.season.reviews:
            holding = worth[0] * market.holding_cost
            earned, units = _between_reviews(moves, rates, holding, market.supply)
            by_units = moves.by_units[..., : units.shape[1]] * worth[:, :1]
            earned += (by_units * units[:, None]).sum(axis=2, keepdims=True)
            after, chances = moves.after[:, : units.shape[1]], units[:, None]
            if after.shape[1] > 1:  # each number of units leads to a memory of its own
                chances = chances * np.eye(units.shape[1])
        else:
            earned = rates * np.ones(len(stocks))
            earned[:, 0] -= worth[0] * market.holding_cost * stocks
            after = moves.after
            chances = (moves.sales.reshape(count, -1, 2, 1) * np.eye(2)).reshape(count, -1, 2)
        dead = later[:, :1] == -np.inf
        totals = earned + _expected(chances, np.where(dead, 0.0, later), after)
        if dead.any():
            totals[:, :1][_expected(chances > 0, dead * 1.0, after) > 0.5] = -np.inf
        return totals

    def opening(self, multipliers: Any = ()) -> Floats:
        """What `values` has for the start of the season: the revenue, and then the measures."""
        return self.values(multipliers)[self._market.periods][0, :, self._market.stock]

    def optimum(self, above: float = -math.inf) -> float:
        """The best revenue that meets the targets, with any draw between policies, or -inf.

        It is the least L(m) = max over policies of revenue + m . (measures - least), for m >= 0.
        Each policy gives a plane below L, and the lowest point above all planes so far is the next
        m (Kelley's method). The bound on m grows for as long as it binds.

        Args:
            above: The search stops once the optimum is known to be no higher than this.
        """
        least = self.least

        def plane(multipliers: Floats) -> tuple[float, Floats]:
            amounts = self.opening(multipliers)
            excess = amounts[1:] - least
            is_met = np.isclose(amounts[1:], least, _MET, _MET / 100)
            return float(amounts[0]), np.where(is_met, 0.0, excess)

        planes = [plane(0 * least)]
        lowest, excess = planes[0]
        if (excess >= 0).all() or lowest <= above:
            return lowest
        from scipy.optimize import linprog

        size, sizes = abs(lowest) + 1, np.maximum(np.abs(least), np.abs(excess))
        unit, most = size / np.where(sizes > 0, sizes, 1.0), 1.0
        for _ in range(_MOST_STEPS * len(least)):
            found = linprog(
                np.append(0 * least, 1),
                [[*excess * unit / size, -1] for _, excess in planes],
                [-revenue / size for revenue, _ in planes],
                bounds=[(0, most)] * len(least) + [(None, None)],
                options={"primal_feasibility_tolerance": _MET, "dual_feasibility_tolerance": _MET},
            )
            scaled = found.x[:-1]
            revenue, excess = plane(scaled * unit)
            planes.append((revenue, excess))
            lowest = min(lowest, revenue + scaled * unit @ excess)
            if lowest <= above:
                break
            if lowest - size * found.fun <= _MET * size * (1 + scaled.sum()):
                if found.upper.marginals.min() > -_MET:
                    break
                most *= 30
                if most > 1e7:
                    return -math.inf
        return float(lowest)


def enumerated_optimum(task: Task) -> float:
    """The best expected revenue of a task with a ladder, over all actions; -inf if there is none.

    Raises:
        TooLargeError: If a period has over `MOST_ACTIONS` of them.
    """
    if has_parameters(task.formulation):
        return max(map(enumerated_optimum, ParameterSearch(task).examples()), default=-math.inf)
    best = -math.inf
    for static in ladder_commitments(task):
        menu = Menu(task, static)
        if menu.size > MOST_ACTIONS:
            raise TooLargeError(f"There are over {MOST_ACTIONS:,} actions to enumerate.")
        if menu.size:
            best = max(best, Recursion(task, menu.every).optimum(best))
    return best


def _expected(chances: Any, later: Floats, after: Ints) -> Floats:
    """(moves, amounts, stocks): the sum over o and n of chances[o, n] later[after[o], (s - n)+]."""
    stocks, empty = later.shape[-1], later[..., :1]
    length = fft.next_fast_len(stocks + chances.shape[-1], real=True)
    spectrum = fft.rfft(chances * 1.0, length)[:, :, None] * fft.rfft(later - empty, length)[after]
    at_least = (chances.sum(axis=2)[..., None, None] * empty[after]).sum(axis=1)
    return at_least + fft.irfft(spectrum.sum(axis=1), length)[..., :stocks]


def _between_reviews(moves: _Moves, rates: Floats, holding: Floats, stock: int) -> Any:
    """What held terms earn, (moves, amounts, stocks), and (moves, units): the law of their sales.

    No Poisson probability is computed directly. With the gamma factor's variance v, a demand whose
    mean so far is m has the generating function G(z) = (1 + v m (1 - z))^(-1/v), which for v = 0 is
    exp(m (z - 1)). Let a day with demand q multiply it by exp(y), and let x = q (z - 1). Then the
    share of that day's shoppers, and of its time, for which k units have been asked for are the
    coefficients of z^k in

        G (exp(y) - 1) / x    and    G (1 + v m (1 - z)) (exp((1 - v) y) - 1) / ((1 - v) x).

    A discrete Fourier transform gives the coefficients. With stock s, the shop is open while k < s.
    """
    demand, v = moves.sales[..., None], moves.variance[:, None, None] + _TINY
    mean = demand.sum(axis=1).max()
    reach = math.ceil(mean + 8 * math.sqrt(mean + v.max() * mean**2) + 35 * v.max() * mean + 20)
    length = fft.next_fast_len(min(reach, 4 * stock + 4), real=True)
    radius = 1.0 if reach <= length else _WRAPPED ** (1 / length)  # which damps the far tail
    step = radius * np.exp(-2j * np.pi * np.arange(length // 2 + 1) / length) - 1

    x = y = demand * step - _TINY
    spread = 1.0
    if moves.variance.any():
        spread = 1 - v * (demand.cumsum(axis=1) - demand) * step
        y = -special.log1p(-v * x / spread) / v
    growth = np.expm1(y)
    generating = np.cumprod(np.concatenate([np.ones_like(y[:, :1]), 1 + growth], axis=1), axis=1)
    before, kept = generating[:, :-1], min(length, stock)

    def coefficients(series: Any) -> Floats:
        return fft.irfft(series, length)[..., :kept] / radius ** np.arange(kept)

    def while_open(series: Any) -> Floats:
        """For each stock s, the sum of the coefficients below s."""
        terms = np.zeros((*series.shape[:-1], stock + 1))
        terms[..., 1 : kept + 1] = coefficients(series)
        return terms.cumsum(axis=-1)

    earned = while_open(rates @ (before * growth / x))
    if holding.any():
        time = before * spread * np.expm1((1 - v + _TINY) * y) / (1 - v + _TINY) / x
        earned[:, 0] -= while_open(holding @ time).cumsum(axis=-1)

    # Any demand at all can take any number of units, however unlikely that is.
    floor = np.where(moves.sales.any(axis=1, keepdims=True), _TINY, 0.0)
    most, units = np.minimum(moves.most, kept), np.zeros((len(demand), kept + 1))
    units[:, :-1] = coefficients(generating[:, -1]) * (np.arange(kept) < most[:, None])
    units[np.arange(len(units)), most] = 1 - units.sum(axis=1)
    units = np.where(floor > 0, np.maximum(units, floor), np.arange(kept + 1) == 0)
    return earned, units * (np.arange(kept + 1) <= most[:, None])
