"""From a task to arrays, through a solver's backward induction, to a policy.

`ArraySolver.solve` takes these steps:

1. `Encoder` puts the task on a price grid. A static price and discount are searched for.
2. An `Encoding` writes the problem as transition and reward arrays.
3. `induce` gives them to the solver's `backward_induction`, a run of like periods at a time.
4. `Recorder` reads the answers as a policy and its values on the problem's own states.
"""

import math
from abc import abstractmethod
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from upsell_mdp.checks import Cost
from upsell_mdp.display import progress
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InfeasibleError, SolverError, UnsupportedError
from upsell_mdp.mdp import laws
from upsell_mdp.mdp.arrays import Arrays, Encoding, Phase
from upsell_mdp.mdp.discrete import DiscreteProblem, Discretisation
from upsell_mdp.mdp.encodings import choose_encoding
from upsell_mdp.mdp.states import StoredPolicy
from upsell_mdp.mdp.traits import Trait
from upsell_mdp.model.formulation import StaticDecision, deepest_multiple, is_static
from upsell_mdp.solvers.diagnosis import dead_end, grid_warnings, with_grid_to_blame
from upsell_mdp.solvers.expectation import DualSolution, Expectations, expectation_refusal
from upsell_mdp.solvers.risk import averse_induction, risk_refusal, with_revenues
from upsell_mdp.solvers.solver import APPROXIMATE_BELIEF, Solver, SolverResult, Task, Values

_SOLVES_PER_UNKNOWN = 10  # in a task's size, for a static price, its discount, or a shadow price
_RUN_CELLS = 8_000_000  # states times steps in one run; a solver returns a value for each
_TIE = 4e-15  # relative to the value; rounding in a few terms


class Encoder(Discretisation):
    """A task on its price grid, ready to be written as arrays under any static decision.

    Attributes:
        targets: Its constraints in expectation, if it has any.
        searches: Whether a static price or discount is yet to be chosen.
    """

    def __init__(self, task: Task, exhaustive_for_targets: bool = False) -> None:
        super().__init__(
            task.market, task.states, task.constraints, task.formulation, task.price_step
        )
        self._name, self._held = task.encoding, task.commitment or StaticDecision()
        self.targets, self._exhaustive = None, False
        if Trait.EXPECTATION in task.traits:
            self.targets, self._exhaustive = Expectations(task), exhaustive_for_targets
        self.searches = is_static(task.formulation) and not task.commitment and self.prices.size > 0

    def encode(self, static: StaticDecision) -> Encoding:
        """The encoding of the problem under a static decision."""
        return choose_encoding(self.problem(static), self._name, self._exhaustive)

    @cached_property
    def largest(self) -> Encoding:
        """The task's encoding or, before a search, one as large as any that it will need."""
        if not self.searches:
            return self.encode(self._held)
        limits, top = self.limits, float(self.prices[-1])
        price = top if self.formulation.static_price else None
        nets = limits.upsell_prices(top) if limits.names_discounts else self.grid.prices
        shallow = top - min(nets[limits.admit_upsell(top, nets)][-2:], default=top)
        try:
            multiple = deepest_multiple(self.formulation) or 1
            return self.encode(StaticDecision(price, shallow / multiple))
        except InfeasibleError:  # this discount says nothing about the others
            return self.encode(StaticDecision(price, 0.0))


class ArraySolver(Solver):
    """A solver of finite-horizon MDPs. Write `backward_induction`, and the rest comes free.

    That includes static formulations, every constraint, `review_days`, and saving.

    Attributes:
        options: As in `Solver`. It heeds them all.
        seconds_per_pair: The rough time for one entry of the arrays in one period.
        exhaustive_for_targets: Whether `meet` needs arrays from which no action is dropped.

    Example:
        >>> import numpy as np, upsell_mdp as um
        >>> class Plain(um.ArraySolver):
        ...     def backward_induction(self, transitions, rewards, steps, terminal):
        ...         values, policy = [terminal], []
        ...         for _ in range(steps):
        ...             q = rewards + np.column_stack([p @ values[0] for p in transitions])
        ...             values, policy = [q.max(axis=1), *values], [q.argmax(axis=1), *policy]
        ...         return np.column_stack(values), np.column_stack(policy)
        >>> round(um.solve(um.load_example("dissimilar"), solver=Plain()).expected_revenue, 1)
        197.4
    """

    search_accuracy = 2e-5
    options: Collection[str] = ("price_step", "static_price_step", "encoding", "commitment")
    seconds_per_pair = 2.5e-9
    exhaustive_for_targets = False

    @abstractmethod
    def backward_induction(
        self, transitions: list[csr_array], rewards: Floats, steps: int, terminal: Floats
    ) -> tuple[Floats, Ints]:
        """Solve an undiscounted MDP whose arrays do not change over time.

            V_t(s) = max over a of rewards[s, a] + transitions[a][s] @ V_{t+1}

        Args:
            transitions: For each action, a sparse (states, states) matrix. Do not change them.
            rewards: (states, actions). A forbidden action has reward -inf.
            steps: The number of steps.
            terminal: (states,): the values after the last step; -inf where no action was allowed.

        Returns:
            The values (states, steps + 1) and the best actions (states, steps), first step first.
        """

    def solve(self, task: Task) -> SolverResult:
        encoder = self._encoder(task)
        try:
            self.cost(task)  # it refuses what is too large
            commitment, encoding, details = self._commit(task, encoder)
            if encoder.targets:
                result = encoder.targets.mixed(self.meet(encoding, encoder.targets))
            else:
                recorder = Recorder(encoding)
                induce(self, encoding, recorder)
                result = recorder.result()
        except InfeasibleError as error:
            raise with_grid_to_blame(error, task, encoder.grid) from None

        states = encoding.problem.states
        details |= {
            "encoding": encoding.name,
            "states": encoding.states,
            "grid_prices": len(encoder.grid.prices),
        }
        if states.levels:
            details["stock_levels"] = len(states.levels)
        if states.belief:
            details["belief_knots"] = states.shape[1]
        if encoding.keep:
            details["actions_kept"] = encoding.keep
        if np.any(result.loss):
            details["thinning_loss_bound"] = float(result.loss[-1])
        return replace(result, commitment=commitment, details=details | result.details)

    def arrays(self, task: Task) -> tuple[Arrays, list[str]]:
        """The arrays that it solves in the end, and the warnings that go with them.

        Args:
            task: A task that it accepts. For a static formulation, the search comes first.
        """
        if task.market.risk_aversion:
            raise UnsupportedError(
                "With risk_aversion the arrays are rescaled by the values as they are solved, so "
                "there are none to export.\nLeave it out to get those of the risk-neutral problem."
            )
        encoder = self._encoder(task)
        if encoder.searches or encoder.targets:  # otherwise nothing is solved
            self.cost(task)
        _, encoding, details = self._commit(task, encoder)
        notes = details["warnings"]
        if targets := encoder.targets:
            prices = targets.named(self.meet(encoding, targets).shadow_prices)
            encoding = encoding.relaxed(prices)
            notes += [
                f"{name} holds only in expectation, so these arrays are its Lagrangian: "
                f"each unit that it measures pays {price:.6g}."
                for name, price in prices.items()
            ]
        return Arrays(encoding), notes

    def meet(self, encoding: Encoding, target: Expectations) -> DualSolution:
        """The policies to mix under constraints in expectation, by column generation.

        Args:
            encoding: The problem without those constraints.
            target: The constraints.

        Raises:
            InfeasibleError: If no mixture of policies keeps them.
        """

        def optimum(multipliers: dict[str, float]) -> SolverResult:
            relaxed = encoding.relaxed(multipliers)
            recorder = Recorder(relaxed)
            induce(self, relaxed, recorder)
            return recorder.result()

        return target.solve_dual(optimum)

    def _encoder(self, task: Task) -> Encoder:
        """It is kept with the task, whose size is judged before it is solved."""
        key = Encoder, self.exhaustive_for_targets
        if key not in task._worked_out:
            task._worked_out[key] = Encoder(task, self.exhaustive_for_targets)
        encoder: Encoder = task._worked_out[key]
        return encoder

    def _commit(
        self, task: Task, encoder: Encoder
    ) -> tuple[StaticDecision, Encoding, dict[str, Any]]:
        """The static decision, the encoding under it, and the details so far, with warnings."""
        commitment, encoding = task.commitment or StaticDecision(), encoder.largest
        details: dict[str, Any] = {"warnings": []}
        if encoder.searches:
            commitment, details = self._search(task, encoder)
            encoding = encoder.encode(commitment)

        notes, states = details["warnings"], encoding.problem.states
        if task.rules:
            notes += grid_warnings(task, encoding.problem)
        if states.belief and task.market.demand_noise:
            notes.append(APPROXIMATE_BELIEF)
        notes += encoding.warnings()
        if task.stock_levels and task.states.levels and not states.levels:
            notes.append("stock_levels is not used: a rule reads the stock, or the units sold.")
        return commitment, encoding, details

    def _search(self, task: Task, encoder: Encoder) -> tuple[StaticDecision, dict[str, Any]]:
        """The best static price and discount, and the record of the search for them."""
        from upsell_mdp.solvers.static.search import MAX_EVALUATIONS, StaticSearch  # imports cvxpy

        failures: list[InfeasibleError] = []

        def evaluate(commitment: StaticDecision) -> float:
            advance(1)
            try:
                encoding = encoder.encode(commitment)
                if encoder.targets:
                    return encoder.targets.mixed(self.meet(encoding, encoder.targets)).revenue
                return induce(self, encoding)
            except InfeasibleError as error:
                failures.append(error)
                return -math.inf

        search = StaticSearch(task, encoder, evaluate, encoder.largest.noise, MAX_EVALUATIONS)
        with progress("Searching static prices", None) as advance:
            commitment, details = search.run()
        if encoder.targets and len(failures) == details["evaluations"]:
            raise max(failures, key=lambda error: getattr(error, "highest", -math.inf))
        return commitment, details

    def refusal(self, task: Task) -> str | None:
        if Trait.RISK in task.traits:
            return risk_refusal(task.market, task.traits)
        return expectation_refusal(task) if Trait.EXPECTATION in task.traits else None

    def cost(self, task: Task) -> Cost:
        encoder = self._encoder(task)
        encoding, solves = encoder.largest, 1
        if encoder.searches:
            unknowns = task.formulation.static_price + (deepest_multiple(task.formulation) > 0)
            solves = min(_SOLVES_PER_UNKNOWN, len(encoder.prices)) ** unknowns
        if encoder.targets:
            solves *= _SOLVES_PER_UNKNOWN * len(encoder.targets.names)
        once = self.arrays_cost(Arrays(encoding))
        cost = Cost(once.memory, once.seconds * solves)
        repeated = f" and {solves} solves" if solves > 1 else ""
        what = f"{encoding.description} over {task.market.periods:,} periods{repeated},"
        cost.require(what, encoding.advice)
        return cost

    def arrays_cost(self, arrays: Arrays) -> Cost:
        """The cost of one backward induction over the whole season.

        Args:
            arrays: Arrays that are yet to be built.

        Raises:
            TooLargeError: If the solver has a limit of its own, and they are past it.
        """
        encoding, problem = arrays.source, arrays.source.problem
        periods, audiences = problem.market.periods, len(problem.market.products) + 1
        # The bytes for one state in one period: its value and action, and tables by audience.
        tables = 2 if encoding.name == "stages" else 0
        if problem.rules.tell_upsells_apart:
            tables += 3 if problem.rules.pay else 1
        per_cell = 28.0 + 8 * audiences * tables
        memory = encoding.memory + per_cell * periods * problem.states.size
        return Cost(memory, self.seconds_per_pair * encoding.size * periods)

    def price_grid(self, task: Task) -> Floats | None:
        return self._encoder(task).grid.prices

    def grid_loss(self, task: Task) -> Floats:
        if task.formulation.static_price and task.formulation.discount_multiples is not None:
            return super().grid_loss(task)  # static prices and discounts are not on the grid
        return self._encoder(task).grid.loss_per_period(task.commitment and task.commitment.price)


def induce(solver: ArraySolver, encoding: Encoding, recorder: "Recorder | None" = None) -> float:
    """Backward induction over the season. Returns its value; -inf if constraints cannot be kept.

    A solver's arrays cannot change over time. So the season is cut into *runs* of periods with the
    same arrays, and each run starts from the values that the later one ended with. A `recorder`
    is given the policy and the values of every state.
    """
    arrays, problem = Arrays(encoding), encoding.problem
    backward, terminal = arrays.schedule[::-1], arrays.terminal
    periods = len(backward)
    longest = max(_RUN_CELLS // (encoding.states * encoding.steps), 1)
    longest = min(longest, max(periods // 20, 1000))  # so that a progress bar moves
    changes = np.flatnonzero(np.diff(backward)) + 1
    cuts = np.union1d(changes, [*range(0, periods, longest), periods]).tolist()

    with progress("Solving", periods) as advance:
        for begin, end in pairwise(cuts):
            phase, steps = arrays.phase(backward[begin]), (end - begin) * encoding.steps
            if problem.aversion:
                neutral = partial(checked_induction, solver)
                values, policy = averse_induction(neutral, encoding, phase, steps, terminal)
            else:
                values, policy = checked_induction(
                    solver, phase.transitions, phase.rewards, steps, terminal
                )
            if not problem.states.delivered and values[:, :-1].max() == -np.inf:
                raise SolverError(
                    f"The solver {solver.name} returned -inf as the value of every state, even "
                    "those without stock."
                )
            if recorder:
                # Ties among pruned actions are moot, and log weights cannot be tested so.
                if not (phase.loss or problem.aversion):
                    policy = _first_of_ties(phase, values, policy)
                recorder.add(phase, values, policy)
            terminal = values[:, 0].copy()
            advance(end - begin)
            del phase  # the next one may need its room
    return float(terminal[arrays.start])


def checked_induction(
    solver: ArraySolver, transitions: list[csr_array], rewards: Floats, steps: int, terminal: Floats
) -> tuple[Floats, Ints]:
    """`solver.backward_induction`, or a `SolverError` if its answer cannot be right."""
    answer = solver.backward_induction(  # it may write on what it is given
        list(transitions), rewards.copy(order="K"), steps, terminal.copy()
    )
    try:
        values, policy = map(np.asarray, answer)
        fault = _fault(values, policy, rewards, steps)
    except (TypeError, ValueError):
        fault = "something other than two arrays of numbers, the values and the policy"
    if fault:
        raise SolverError(f"The solver {solver.name} returned {fault}.")
    return values.astype(float, copy=False), policy.astype(int, copy=False)


def _fault(values: Any, policy: Any, rewards: Floats, steps: int) -> str | None:
    states, actions = rewards.shape
    for name, array, shape, words in (
        ("values", values, (states, steps + 1), "(states, steps + 1)"),
        ("a policy", policy, (states, steps), "(states, steps)"),
    ):
        if array.shape != shape:
            return f"{name} of shape {array.shape}, where {words} is {shape}"
    if not (values < np.inf).all():
        return (
            "values that are NaN or +inf. A forbidden action has reward -inf, and 0 times -inf "
            "is NaN: keep the matrices sparse"
        )
    whole = policy.dtype.kind in "iu" or (policy == np.floor(policy)).all()
    if not whole or policy.min() < 0 or policy.max() >= actions:
        return f"a policy whose actions are not all whole numbers from 0 to {actions - 1}"
    if rewards.min() == -np.inf:
        chosen = np.take_along_axis(rewards, policy.astype(int, copy=False), axis=1)
        for state, step in np.argwhere((chosen == -np.inf) & (values[:, :-1] > -np.inf))[:1]:
            return f"the forbidden action {policy[state, step]} in state {state} at step {step}"
    return None


def _first_of_ties(phase: Phase, values: Floats, policy: Ints) -> Ints:
    """`policy`, with the first action that is as good as the one chosen, to within rounding."""
    later, settled = np.ascontiguousarray(values[:, 1:]), policy.copy()
    chosen, slack = np.full(policy.shape, np.nan), _TIE * np.abs(values[:, :-1])
    used = np.bincount(policy.ravel())
    with np.errstate(invalid="ignore"):  # both are -inf where constraints cannot be kept
        for action in reversed(range(len(used))):
            value = phase.transitions[action] @ later
            value += phase.rewards[:, action, None]
            if used[action]:
                np.copyto(chosen, value, where=policy == action)
            value -= chosen
            np.copyto(settled, action, where=np.abs(value, out=value) <= slack)
    return np.where(values[:, :-1] > -np.inf, settled, 0)


class Recorder:
    """Collects runs of periods, from the season's end, as a policy on the problem's own states.

    Only the actions that are taken are kept: `_choice[periods left - 1, state]` is a row of them.
    """

    def __init__(self, encoding: Encoding) -> None:
        self._encoding, problem = encoding, encoding.problem
        periods, size = problem.market.periods, problem.states.size
        self._values = np.empty((periods + 1, size))
        self._values[0] = laws.salvage_payoff(problem.market, problem.states.stocks)
        self._choice = np.empty((periods, size), dtype=np.int32)
        self._used: list[Ints] = []
        self._done, self._loss, self._once = 0, np.zeros(periods + 1), 0.0

    def add(self, phase: Phase, values: Floats, policy: Ints) -> None:
        """Enter the run that comes before those entered so far."""
        actions, rows = self._encoding.decode(phase, policy)
        chosen = np.zeros(len(actions), dtype=bool)
        chosen[rows] = True
        done, self._done = self._done, self._done + len(rows)
        own = values[: self._values.shape[1], : -1 : self._encoding.steps]
        self._values[done + 1 : self._done + 1] = own.T[::-1]
        numbers = np.cumsum(chosen) - 1 + sum(map(len, self._used))
        self._choice[done : self._done] = numbers[rows[::-1]]
        self._used.append(actions[chosen])
        if phase.loss:
            later = self._values[done : self._done]
            self._loss[done + 1 : self._done + 1] = list(map(phase.loss, later))
        self._once = max(self._once, phase.loss_once)

    def result(self) -> SolverResult:
        """The whole season.

        Raises:
            InfeasibleError: If no policy keeps the constraints.
        """
        problem, actions = self._encoding.problem, np.vstack(self._used)
        values = Values(self._values, problem.market.periods)
        if self._values[-1, problem.states.start] == -np.inf:
            raise dead_end(problem, values)
        policy = stored_policy(problem, actions, self._choice)
        loss = np.cumsum(self._loss) + self._once
        result = SolverResult(policy, values, StaticDecision(), loss=loss)
        if problem.aversion:
            return with_revenues(result, problem.market, problem.aversion)
        return result


def stored_policy(problem: DiscreteProblem, actions: Ints, choice: Ints) -> StoredPolicy:
    """The policy that takes row `choice[periods left - 1, state]` of `actions`.

    It keeps what the rules make of them, so a saved solution needs no rule's code.
    """
    rules, state = problem.rules, np.arange(choice.shape[1])
    tables: dict[tuple[str, str], Any] = {}
    for row, chosen in enumerate(choice if rules.have_effects else ()):
        for key, each in rules.effects(row + 1, state, actions[chosen]).items():
            if key not in tables:
                tables[key] = np.empty((*choice.shape, *each.shape[-2:]), each.dtype)
            tables[key][row] = each
    return StoredPolicy(problem.states, problem.action_set.offers(actions), choice, tables)
