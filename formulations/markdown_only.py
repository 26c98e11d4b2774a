import math
from dataclasses import dataclass

from upsell_mdp import Constraint, Offer, Outcome


@dataclass(frozen=True)
class MarkdownOnly(Constraint):
    """The announced price never rises.

    The memory is the last announced price.
    """

    initial_memory = math.inf

    def allows(self, memory: float, offer: Offer) -> bool:
        return offer.price <= memory

    def remember(self, memory: float, offer: Offer, outcome: Outcome) -> float:
        return offer.price
