"""What `update` returns."""

from dataclasses import dataclass
from typing import Any

from upsell_mdp.display import Listing, count, money
from upsell_mdp.estimation.intervals import Interval
from upsell_mdp.model.decision import Decision
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solution.summary import decision_rows, objective


@dataclass(frozen=True, eq=False, repr=False)
class Update(Listing):
    """Today's terms, in a season whose forecast was revised by its sales.

    Attributes:
        decision: The price and the discounts.
        stock: The units left.
        days_left: The days left, today included.
        traffic: The whole season's visits, as a multiple of the problem's.
        traffic_interval: Its 90% credible interval.
        sold: The units sold so far.
        expected: Those that the problem expected at the prices charged.
        value: The expected revenue from here, if the estimates are right.
        solution: The policy at the estimates. Its `problem` has the revised valuations, and the
            `remaining_traffic` in the place of a trend.
        valuation: The reservation prices, as a multiple of the problem's.
        valuation_interval: Its 90% credible interval.
        trend: The traffic at the season's end over that at its start, as a multiple of the
            problem's. Below 1, demand fades.
        trend_interval: Its 90% credible interval.
        moved: Those of "traffic", "valuation" and "trend" that the sales have moved: each is at
            least 60% likely to be clearly off the forecast, in one direction.
        confounded: Whether all sales were at about one price, so that only the prior divides a
            surprise between traffic and valuation.
        remaining_traffic: The visits still to come, as a multiple of the problem's.
        remaining_error: The standard deviation of the mean demand still to come, at the prices so
            far, as a share of it.
        prior: The arguments of `update` that set the prior, with the values that were used.
    """

    decision: Decision
    stock: int
    days_left: int
    traffic: float
    traffic_interval: Interval
    sold: float
    expected: float
    value: float
    solution: Solution
    valuation: float
    valuation_interval: Interval
    trend: float
    trend_interval: Interval
    moved: tuple[str, ...]
    confounded: bool
    remaining_traffic: float
    remaining_error: float
    prior: dict[str, float]

    def to_dict(self) -> dict[str, Any]:
        """What `upsell-mdp update --json` prints.

        Returns:
            `price`, `discounts`, and every attribute but `decision` and `solution`.
        """
        terms = {"price": self.decision.price, "discounts": dict(self.decision.discounts)}
        return terms | {k: v for k, v in vars(self).items() if k not in ("decision", "solution")}

    def _title(self) -> str:
        return f"Today, with {count(self.stock, 'unit')} and {count(self.days_left, 'day')} left"

    def _rows(self) -> list[tuple[str, str]]:
        def estimate(name: str) -> str:
            low, high = getattr(self, f"{name}_interval")
            return f"{getattr(self, name):.2f} times the forecast (90%: {low:.2f} to {high:.2f})"

        errors = "traffic {traffic_error:g}, valuation {valuation_error:g}, trend {trend_error:g}"
        others = "fade probability {fade_probability:g}, demand noise {demand_noise:g}"
        return [
            *decision_rows(self.decision, "Price", most=None),
            ("Sold so far", f"{self.sold:,.0f}, against a forecast of {self.expected:,.0f}"),
            ("Traffic", estimate("traffic")),
            ("Valuation", estimate("valuation")),
            ("Trend, end over start", estimate("trend")),
            ("Traffic from here", f"{self.remaining_traffic:.2f} times the forecast"),
            ("Moved by the sales", ", ".join(self.moved) or "none clearly"),
            *[("", "At one price, sales cannot tell traffic from valuation.")] * self.confounded,
            ("Prior errors", errors.format_map(self.prior)),
            ("", others.format_map(self.prior)),
            (f"Expected {objective(self.solution.problem)} from here", money(self.value)),
        ]
