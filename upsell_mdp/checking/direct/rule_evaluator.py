"""Asking the constraints themselves about a review's actions."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

from upsell_mdp.checking.direct.choices import Choice, RuledChoice
from upsell_mdp.model.constraint import Constraint, Outcome, by_name, has_rule, overrides
from upsell_mdp.model.decision import NO_OFFER, amount_off, decision_of
from upsell_mdp.model.hooks import Hooks
from upsell_mdp.model.market import Market
from upsell_mdp.model.offers import Unread, offer_fields, watched

Memory = tuple[Hashable, ...]
"""Each rule's own."""
_Question = tuple[int, str]
"""A rule's number, and one of its hooks."""


class Announced(NamedTuple):
    """What follows from a price alone."""

    money: float
    measure: float
    memory: Memory


class RuleEvaluator:
    """An answer is reused wherever the fields that the rule has ever read are the same."""

    def __init__(self, constraints: Iterable[Constraint], market: Market) -> None:
        named = {name: each for name, each in by_name(constraints).items() if has_rule(each)}
        self.names, self._rules, self._market = list(named), list(named.values()), market
        self.opening: Memory = tuple(each.initial_memory for each in self._rules)
        self._hooks = [Hooks(name, each) for name, each in named.items()]
        hooks = "allows", "allows_decision"
        self._questions = [
            (number, hook)
            for number, each in enumerate(self._rules)
            for hook in (
                *(hook for hook in hooks if overrides(each, hook)),
                *self._hooks[number].amounts,
            )
        ]
        self._read: dict[_Question, list[str]] = defaultdict(list)
        self._answers: dict[Hashable, Any] = {}
        self._situations: dict[int, dict[str, Any]] = {}

    @property
    def reads_stock(self) -> bool:
        """Whether any rule has done so yet."""
        return any("stock" in fields for fields in self._read.values())

    def about(
        self, periods_left: int, memory: Memory, stock: int, choice: Choice
    ) -> tuple[Announced, RuledChoice] | None:
        """What the rules say of a price and its discounts; None if they forbid the price."""
        if periods_left not in self._situations:
            self._situations[periods_left] = offer_fields(
                self._market, periods_left, 1, {}, 0, 0, 0
            )
        price = choice.price
        fields = self._situations[periods_left] | {
            "stock": stock,
            "price": price,
            "net_price": price,
        }
        for question in self._questions:
            if question[1] == "allows" and not self._ask(question, memory, fields):
                return None
        due, tables = {"reward": 0.0, "measure": 0.0}, []
        for question in self._questions:
            hook, direct = question[1], None
            if hook in due:
                direct = self._ask(question, memory, fields)
                due[hook] += direct[0]
            if hook != "allows" or self._reads(question, "product", "discount", "net_price"):
                table = self._answers_for(question, memory, fields, choice)
                tables.append((hook, *_beyond_announcement(direct, table)))
        after = tuple(self._ask((k, "remember"), memory, fields) for k in range(len(memory)))
        return Announced(due["reward"], due["measure"], after), RuledChoice(choice, tuple(tables))

    def _reads(self, question: _Question, *fields: str) -> bool:
        return any(each in self._read[question] for each in fields)

    def _ask(self, question: _Question, memory: Memory, fields: dict[str, Any], *more: Any) -> Any:
        (number, hook), read = question, self._read[question]
        hooks, own = self._hooks[number], memory[number]
        while True:
            offer = watched(fields, read)
            try:
                if hook == "remember":
                    return hooks.told(hook, own, offer, Outcome(sold=False))[0][0]
                if hook in hooks.amounts:
                    return tuple(hooks.by_sale(hook, own, offer))
                return hooks.allows(own, offer, *more)
            except Unread as fields_read:
                read.extend(dict.fromkeys(fields_read.args))

    def _answers_for(
        self, question: _Question, memory: Memory, fields: dict[str, Any], choice: Choice
    ) -> tuple[Any, ...]:
        """The answers by product and upsell price, or for each of the choice's vectors."""
        read = self._read[question]
        build = self._decisions if question[1] == "allows_decision" else self._upsells
        while True:
            seen = tuple(fields[each] for each in read if each != "regular_stock")
            key = question, memory[question[0]], choice, len(read), seen
            if key in self._answers:
                return self._answers[key]
            # If this reads a further field, the key no longer fits, and the table is made again.
            self._answers[key] = build(
                lambda *a: self._ask(question, memory, *a), question, fields, choice
            )

    def _upsells(
        self, ask: Callable[..., Any], question: _Question, fields: dict[str, Any], choice: Choice
    ) -> tuple[Any, ...]:
        products = self._market.products[: None if self._reads(question, "product") else 1]
        nets = choice.nets[: None if self._reads(question, "discount", "net_price") else 1]
        prices = [{"net_price": u, "discount": amount_off(choice.price, u)} for u in nets]
        return tuple(
            tuple(ask(fields | each | {"product": product}) for each in prices)
            for product in products
        )

    def _decisions(
        self, ask: Callable[..., Any], question: _Question, fields: dict[str, Any], choice: Choice
    ) -> tuple[Any, ...]:
        assert choice.vectors is not None
        nets = [*choice.nets, NO_OFFER]
        return tuple(
            ask(fields, decision_of([choice.price, *(nets[k] for k in row)], self._market.products))
            for row in choice.vectors.tolist()
        )


def _beyond_announcement(direct: Any, table: Any) -> tuple[Any, Any]:
    """Amounts less the announcement's, so that memories which only shift them share their work."""
    if direct is None:
        return None, table
    due = direct[0]
    return direct[1] - due, tuple(tuple((a - due, b - due) for a, b in row) for row in table)
