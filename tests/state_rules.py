"""Rules that change demand, draw their memory, or count units; and random problems with them."""

from dataclasses import dataclass

import numpy as np

import upsell_formulations as uf
import upsell_mdp as um
from tests.combinations import random_problem


class Weather(um.Constraint):
    initial_memory = "mild"

    def demand(self, memory, offer):
        return um.Demand(traffic=1.2, valuation=1.3) if memory == "cold" else um.Demand(traffic=0.7)

    def remember(self, memory, offer, outcome):
        return {"cold": 0.7, "mild": 0.3} if memory == "cold" else {"cold": 0.2, "mild": 0.8}


@dataclass(frozen=True)
class Noisy(um.Constraint):
    noise: float = 0.5

    def demand(self, memory, offer):
        return um.Demand(noise=self.noise)


class WordOfMouth(um.Constraint):
    """Sales bring shoppers in the next period, if the word gets round."""

    initial_memory = 0

    def demand(self, memory, offer):
        return um.Demand(traffic=0.5 + 0.25 * memory)

    def remember(self, memory, offer, outcome):
        return {min(outcome.units, 2): 0.75, 0: 0.25} if outcome.units else 0


class Display(um.Constraint):
    """A full shelf draws shoppers, and the last unit looks precious."""

    def demand(self, memory, offer):
        return um.Demand(min(0.6 + 0.1 * offer.stock, 1), 1.2 if offer.stock == 1 else 1)


class Bonus(um.Constraint):
    """The supplier pays for a period with two sales or more, and for a part of each discount."""

    def reward(self, memory, offer, outcome):
        return 9.0 * (outcome.units >= 2) + 0.1 * offer.discount * outcome.units


def random_state_problem(seed, reviews):
    """`random_problem`, with some of these rules and perhaps deliveries."""
    rng = np.random.default_rng([seed, reviews, 2])
    problem = random_problem(seed, reviews, targets=seed % 4 == 0)
    rules = [Weather(), uf.ReferencePrice(0.4), WordOfMouth(), Display(), Bonus()]
    rules += [Noisy(rng.uniform(0.1, 0.9))] * reviews
    chosen = [rules[k] for k in rng.choice(len(rules), 1 + seed % 2, replace=False)]
    product = problem.promotional
    if rng.random() < 0.6:
        times = problem.season.reviews or range(1, problem.season.length + 1)
        key = "day" if problem.days else "period"
        deliveries = [{key: rng.choice(times), "units": rng.integers(1, 3)} for _ in range(2)]
        product = product.replace(stock=product.stock // 2, deliveries=deliveries)
    if not reviews:  # room for more traffic
        key = "visits_per_day" if problem.days else "arrival"
        product, *regular = (
            each.replace(**{key: 0.8 * np.array(getattr(each, key))})
            for each in (product, *problem.regular)
        )
        problem = problem.replace(promotional=product, regular=regular)
    return problem.replace(promotional=product).constrained(*chosen)
