"""From coordinates back to markets: shares, overlaps, parameters and whole problems."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.estimation.posterior import Posterior
from upsell_mdp.model.problem import Problem, Segment


@dataclass(frozen=True)
class Product:
    """One product in each of many markets. Every array has the market as its first axis."""

    template: list[Segment]
    segments: list[dict[str, Floats]]
    """The keys of each segment that were fitted."""
    table: Floats
    centres: Floats

    @cached_property
    def overlap(self) -> Floats:
        return self.table / self.table.sum(axis=2, keepdims=True)

    def segments_in(self, market: int) -> list[Segment]:
        return [
            stated.replace(**{key: _tidy(values[market], key) for key, values in fitted.items()})
            for stated, fitted in zip(self.template, self.segments, strict=True)
        ]


class Markets:
    """The markets at some points, with each product's segments put in the given `orders`."""

    def __init__(
        self, template: Problem, posterior: Posterior, points: Floats, orders: Sequence[Ints]
    ) -> None:
        self.template, self.count, self.products = template, len(points), list[Product]()
        stated = template.products
        for number, (table, _) in enumerate(posterior.tables(points)):
            block, order = posterior.blocks[number], orders[number]
            x = points[:, block.segment_span]
            fitted = block.segments.parameters(x)
            if block.shares.held is None:
                fitted = [{"share": table[:, i].sum(axis=1)} | f for i, f in enumerate(fitted)]
            self.products.append(
                Product(
                    [stated[number].segments[i] for i in order],
                    [fitted[i] for i in order],
                    table[:, order][:, :, orders[0] if number else [0]],
                    block.segments.centres(x)[:, order],
                )
            )

    def problem(self, market: int) -> Problem:
        """The template with one market's numbers."""
        promotional, *regular = self.products
        return self.template.replace(
            promotional=self.template.promotional.replace(segments=promotional.segments_in(market)),
            regular=[
                stated.replace(
                    segments=fitted.segments_in(market),
                    overlap=[list(map(_tidy, row)) for row in fitted.overlap[market]],
                )
                for stated, fitted in zip(self.template.regular, regular, strict=True)
            ],
        )

    def probability_dissimilar(self, product: int) -> float:
        """The share of markets in which the two reservation prices are negatively correlated.

        With two segments a side this is the paper's Definition 1, by its Proposition 1.
        """
        own, table = self.products[product], self.products[product].table
        if min(table.shape[1:]) == 1:
            return 0.0
        excess = table - table.sum(axis=2, keepdims=True) * table.sum(axis=1, keepdims=True)
        worth = [_untied(each.centres) for each in (own, self.products[0])]
        return float(np.mean(np.einsum("mi,mij,mj->m", worth[0], excess, worth[1]) < 0))


def segment_orders(posterior: Posterior, point: Floats) -> list[Ints]:
    """Each product's segments, from dearest to cheapest if fitted, and else as they stand."""
    return [
        np.argsort(-block.segments.centres(point[None, block.segment_span])[0], kind="stable")
        if len(block.segments.limits)
        else np.arange(len(block.prior))
        for block in posterior.blocks
    ]


def _untied(centres: Floats) -> Floats:
    """Centres from 0, where of two equal segments the first counts as the dearer."""
    return centres - centres[:, :1] - 1e-9 * np.arange(centres.shape[1])


def _tidy(value: Any, key: str = "share") -> float:
    """A fitted number without the digits that mean nothing."""
    return round(float(value), 8) if key == "share" else float(f"{value:.9g}")
