"""Small ranges by plain recursion on the stocks. Only the problem's keys are read.

Every segment is Weibull, and rates are the same all season.
"""

import itertools
import math
from functools import cache

from scipy import stats


def _accepts(segment, price):
    return math.exp(-((price / segment.scale) ** segment.shape))


def _flows(problem, stock, terms):
    """For each product, the rate and the price of each kind of sale; and the regular margin."""
    rate = "visits_per_day" if problem.days else "arrival"
    flows, margin = {}, 0.0
    for item in problem.items:
        price = terms["prices"][item.name]
        buying = sum(each.share * _accepts(each, price) for each in item.segments)
        flows[item.name] = [(getattr(item, rate) * buying, price)] if stock[item.name] else []
    for regular in problem.regular:
        own = terms.get("regular_prices", {}).get(regular.name, regular.price)
        buyers = [getattr(regular, rate) * x.share * _accepts(x, own) for x in regular.segments]
        margin += sum(buyers) * (own - regular.unit_cost) if regular.price_ladder else 0
        for item in problem.items:
            if terms["offers"].get(regular.name) == item.name and stock[item.name]:
                price = terms["prices"][item.name] - terms.get("discounts", {}).get(regular.name, 0)
                accept = [_accepts(each, price) for each in item.segments]
                rows = zip(buyers, regular.overlap_with(item), strict=True)
                sold = sum(n * p * a for n, row in rows for p, a in zip(row, accept, strict=True))
                flows[item.name].append((sold, price))
    return flows, margin


@cache
def _sales(mean, noise, stock):
    """The probability of each number of units sold."""
    law = stats.nbinom(noise**-2, 1 / (1 + mean * noise**2)) if noise else stats.poisson(mean)
    return [*law.pmf(range(stock)), law.sf(stock - 1)]


def _outcomes(problem, stock, terms, worth):
    """The margin, and each outcome: its chance, and by product the units and `worth(price)`."""
    flows, margin = _flows(problem, stock, terms)
    if not problem.days:
        found = [(q, {name: (1, worth(p))}) for name, own in flows.items() for q, p in own]
        return margin, [*found, (1 - sum(q for q, _ in found), {})]
    days, by_product = problem.review_days, []
    for name, own in flows.items():
        rate = sum(q for q, _ in own)
        mean = sum(q * worth(p) for q, p in own) / (rate or 1)
        chances = _sales(days * rate, problem.demand_noise, stock[name]) if rate else [1.0]
        by_product.append([(p, name, (n, mean)) for n, p in enumerate(chances)])
    every = itertools.product(*by_product)
    return days * margin, [(math.prod(x[0] for x in xs), {x[1]: x[2] for x in xs}) for xs in every]


def _after(problem, left, stock, sold):
    begun = (problem.periods - left + 1) * (problem.review_days or 1) + 1
    return tuple(
        stock[x.name]
        - sold.get(x.name, (0,))[0]
        + sum(each.units for each in x.deliveries if (each.day or each.period) == begun)
        for x in problem.items
    )


def value(problem, choices, change_cost=0.0):
    """The most that is earned by one of the terms in `choices(left, stock, last_price)`."""
    names = [each.name for each in problem.items]

    @cache
    def from_here(left, units, last):
        if not left:
            return sum(n * each.salvage for n, each in zip(units, problem.items, strict=True))
        stock, last_price = dict(zip(names, units, strict=True)), dict(last)
        found = []
        for terms in choices(left, stock, last_price):
            total, outcomes = _outcomes(problem, stock, terms, lambda price: price)
            prices = {k: terms["prices"][k] if stock[k] else last_price[k] for k in names}
            total -= change_cost * sum(last_price[k] not in (None, prices[k]) for k in names)
            now = tuple(prices.items()) if change_cost else last
            for chance, sold in outcomes:
                later = from_here(left - 1, _after(problem, left, stock, sold), now)
                total += chance * (later + sum(n * price for n, price in sold.values()))
            found.append(total)
        return max(found)

    opening = tuple(each.stock for each in problem.items)
    return from_here(problem.periods, opening, tuple(dict.fromkeys(names).items()))


def certainty_equivalent(problem, policy):
    """The sum of the products' own, without salvage."""
    g, names = problem.risk_aversion, [each.name for each in problem.items]

    @cache
    def weight(name, left, units):
        if not left:
            return 1.0
        stock, total = dict(zip(names, units, strict=True)), 0.0
        _, outcomes = _outcomes(problem, stock, policy(left, stock), lambda p: math.exp(-g * p))
        for chance, sold in outcomes:
            n, each = sold.get(name, (0, 1.0))
            total += chance * each**n * weight(name, left - 1, _after(problem, left, stock, sold))
        return total

    opening = tuple(each.stock for each in problem.items)
    return sum(-math.log(weight(name, problem.periods, opening)) / g for name in names)


def all_terms(problem, ladders):
    """Every choice of prices on the `ladders`, with an offer at one of them for each audience."""
    for prices in itertools.product(*ladders.values()):
        prices = dict(zip(ladders, prices, strict=True))
        options = [(x, net) for x in problem.items for net in ladders[x.name]]
        by_audience = []
        for regular in problem.regular:
            own = [(x.name, prices[x.name] - net) for x, net in options if regular.may_offer(x)]
            own = [(name, discount) for name, discount in own if discount >= 0]
            is_contested = len(regular.overlap) > 1
            by_audience.append([*own, (None, 0)] if is_contested else own)
        for chosen in itertools.product(*by_audience):
            pairs = list(zip(problem.regular, chosen, strict=True))
            offers = {regular.name: name for regular, (name, _) in pairs}
            discounts = {regular.name: discount for regular, (_, discount) in pairs}
            yield {"prices": prices, "offers": offers, "discounts": discounts}
