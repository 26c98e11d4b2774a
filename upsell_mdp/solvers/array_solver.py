"""The easy case of a solver: one method on explicit arrays. All else is done here."""

import math
from abc import abstractmethod
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from upsell_mdp.checks import SECONDS_PER_OPERATION, Cost, work_seconds
from upsell_mdp.display import progress
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InfeasibleError, UnsupportedError
from upsell_mdp.mdp.arrays import Arrays
from upsell_mdp.mdp.encoding import Encoding
from upsell_mdp.model.formulation import StaticDecision, is_static
from upsell_mdp.solvers.encoder import Encoder
from upsell_mdp.solvers.expectation import DualSolution, Expectations, expectation_refusal
from upsell_mdp.solvers.induction import induce, opening_value
from upsell_mdp.solvers.risk import risk_refusal, with_revenues
from upsell_mdp.solvers.solver import Solver, SolverResult, Task

_SOLVES_PER_DUAL = 10  # about as many multipliers as `solve_dual` tries, for each constraint


class ArraySolver(Solver):
    """A solver of finite-horizon MDPs. Write `backward_induction`, and the rest comes free.

    That includes static formulations, every constraint, `review_days`, and saving.

    Attributes:
        options: As in `Solver`. It heeds them all.
        seconds_per_pair: The rough time for one action in one state at one step.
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
    seconds_per_pair = SECONDS_PER_OPERATION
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

    def refusal(self, task: Task) -> str | None:
        return risk_refusal(task.market, task.traits) or expectation_refusal(task)

    def price_grid(self, task: Task) -> Floats | None:
        return Encoder(task).grid.prices

    def grid_loss(self, task: Task) -> Floats:
        if task.formulation.static_price and task.formulation.discount_multiples is not None:
            return super().grid_loss(task)  # static prices and discounts are not on the grid
        return Encoder(task).grid.loss_per_period(task.commitment and task.commitment.price)

    def arrays_cost(self, arrays: Arrays) -> Cost:
        """The cost of one backward induction over the whole season.

        Args:
            arrays: Arrays that are yet to be built.

        Raises:
            TooLargeError: If the solver has a limit of its own, and they are past it.
        """
        encoding, problem = arrays.source, arrays.source.problem
        audiences, periods = len(problem.market.products) + 1, problem.market.periods
        per_cell = 28 + 8 * audiences * (2 * (encoding.name == "stages"))
        per_cell += 8 * audiences * problem.rules.tell_upsells_apart * (1 + 2 * problem.rules.pay)
        # Checking a run's arrays, and building them, each cost as much as several periods.
        passes = periods + encoding.passes_per_build * (arrays.runs / 3 + arrays.builds)
        seconds = self.seconds_per_pair * encoding.size * passes
        seconds += arrays.builds * work_seconds(
            encoding.pruning_per_build, encoding.calls_per_build
        )
        return Cost(encoding.memory + float(per_cell) * periods * problem.states.size, seconds)

    def _cost(self, encoder: Encoder, encoding: Encoding, solves: int) -> Cost:
        """The cost of so many solves, if it is within the limits."""
        once, periods = self.arrays_cost(Arrays(encoding)), encoder.task.market.periods
        duals = _SOLVES_PER_DUAL * len(encoder.expectation.names) if encoder.expectation else 1
        cost = replace(once, seconds=once.seconds * solves * duals)
        if encoder.states.belief and encoder.task.ignore_purchase_info:
            cost = replace(cost, seconds=cost.seconds + 10 * once.seconds)  # valued level by level
        searched = f" and about {solves} static prices" * (solves > 1)
        cost.require(f"{encoding.description} over {periods:,} periods{searched},", encoding.advice)
        return replace(cost, seconds=cost.seconds + work_seconds(steps=800 * solves))

    def _encoder(self, task: Task) -> Encoder:
        return Encoder(task, self.exhaustive_for_targets)

    def cost(self, task: Task) -> Cost:
        encoder = self._encoder(task)
        return self._cost(encoder, encoder.typical, encoder.solves)

    def meet(self, encoding: Encoding, target: Expectations) -> DualSolution:
        """The policies to mix under constraints in expectation, by column generation.

        Args:
            encoding: The problem without those constraints.
            target: The constraints.

        Raises:
            InfeasibleError: If no mixture of policies keeps them.
        """
        return target.solve_dual(lambda multipliers: induce(self, encoding.relaxed(multipliers)))

    def _optimum(self, encoder: Encoder, encoding: Encoding) -> SolverResult:
        if encoder.expectation:
            return encoder.expectation.mixed(self.meet(encoding, encoder.expectation))
        result, problem = induce(self, encoding), encoding.problem
        return (
            with_revenues(result, problem.market, problem.aversion) if problem.aversion else result
        )

    def _static_decision(self, encoder: Encoder) -> tuple[StaticDecision, dict[str, Any]]:
        """The best static price and discount, and the record of the search for them."""
        task = encoder.task
        if task.commitment or not is_static(task.formulation) or not len(encoder.prices):
            return task.commitment or StaticDecision(), {}
        self._cost(encoder, encoder.typical, encoder.solves)

        from upsell_mdp.solvers.static.search import StaticSearch  # imports cvxpy

        def evaluate(commitment: StaticDecision) -> float:
            advance(1)
            try:
                encoding = encoder.encode(commitment)
                if encoder.expectation:
                    return self._optimum(encoder, encoding).revenue
                return opening_value(self, encoding)
            except InfeasibleError as error:
                failures.append(error)
                return -math.inf

        failures: list[InfeasibleError] = []
        with progress("Searching static prices", None) as advance:
            commitment, details = StaticSearch(encoder, evaluate).run()
        if len(failures) == details["evaluations"] and encoder.expectation:
            raise max(failures, key=lambda error: getattr(error, "highest", -math.inf))
        return commitment, details

    def solve(self, task: Task) -> SolverResult:
        encoder = self._encoder(task)
        with encoder.blaming_the_grid():
            commitment, details = self._static_decision(encoder)
            encoding = encoder.encode(commitment)
            self._cost(encoder, encoding, 1)
            result = self._optimum(encoder, encoding)
        states, notes = encoding.problem.states, encoder.warnings(encoding)
        if task.stock_levels and task.states.levels and not states.levels:
            notes = [*notes, "stock_levels is not used: a rule reads the stock, or the units sold."]
        details |= {
            "warnings": [*details.get("warnings", []), *notes],
            "encoding": encoding.name,
            "states": encoding.states,
            **({"stock_levels": len(states.levels)} if states.levels else {}),
            **({"belief_knots": states.shape[1]} if states.belief else {}),
            "grid_prices": len(encoder.grid.prices),
            **({"thinning_loss_bound": float(result.loss[-1])} if np.any(result.loss) else {}),
        }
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
        commitment, details = self._static_decision(encoder)
        encoding = encoder.encode(commitment)
        notes = [*details.get("warnings", []), *encoder.warnings(encoding)]
        if target := encoder.expectation:
            prices = target.named(self.meet(encoding, target).shadow_prices)
            encoding = encoding.relaxed(prices)
            notes += [
                f"{name} holds only in expectation, so these arrays are its Lagrangian: "
                f"each unit that it measures pays {price:.6g}."
                for name, price in prices.items()
            ]
        return Arrays(encoding), notes


def stacked(transitions: list[csr_array]) -> csr_array:
    """One tall matrix, whose row a * states + s is action a in state s. The last sets its width."""
    data, indices = (
        np.concatenate([getattr(p, key) for p in transitions]) for key in ("data", "indices")
    )
    lengths = np.concatenate([each.indptr[1:] - each.indptr[:-1] for each in transitions])
    starts = np.append(0, np.cumsum(lengths)).astype(np.int32 if len(data) < 2**31 else np.int64)
    shape = len(lengths), transitions[-1].shape[1]
    return csr_array((data, indices.astype(starts.dtype, copy=False), starts), shape=shape)
