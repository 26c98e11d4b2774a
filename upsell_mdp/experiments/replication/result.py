"""The paper's Tables 2 and 3 as recomputed, beside the published ones."""

import html
import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from importlib import resources
from typing import Any

import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.findings import FAILS, Finding

BINS = 10
"""Table 2 counts gains in [0, 1), [1, 2), ... percent. The last bin has no upper end."""

_BASELINES = (
    '"SPDD/FS" is SPDD with the information over FS without it. The published SPDD column is '
    "close to\nthat one, which suggests that the paper used that baseline. It does not say so."
)


@dataclass(frozen=True, eq=False, repr=False)
class Replication:
    """The paper's study as recomputed. Print it to see its gains, in percent, beside the paper's.

    Attributes:
        instances: How many were solved.
        table2: What purchase information gains, by formulation: "average", "max", and "counts" of
            the instances in [0, 1), [1, 2), ... percent.
        table3: What the second formulation gains over the first, under keys such as "fs_vs_dpdd":
            "max", "min" and "average".
        checks: A finding for each check, with its `name`, `status` and `detail`.
        static_price_step: The step of static prices and discounts; None if they are continuous.
        table: The sweep's own table, with a row for each instance and each of the eight variants.
    """

    instances: int
    table2: dict[str, dict[str, Any]]
    table3: dict[str, dict[str, float]]
    checks: tuple[Finding, ...]
    static_price_step: float | None
    table: pd.DataFrame

    @property
    def passed(self) -> bool:
        """Whether the checks hold. They do not involve the published figures."""
        return all(each.status != FAILS for each in self.checks)

    @property
    def published(self) -> dict[str, Any]:
        """`table2` and `table3` as the paper prints them."""
        return json.loads(resources.files(__package__).joinpath("published.json").read_bytes())

    def to_dict(self) -> dict[str, Any]:
        """What `replicate --json` prints."""
        return {
            "instances": self.instances,
            "table2": self.table2,
            "table3": self.table3,
            "static_price_step": self.static_price_step,
            "passed": self.passed,
            "checks": [asdict(each) for each in self.checks],
            "published": self.published,
        }

    def __repr__(self) -> str:
        step, published = self.static_price_step, self.published
        prices = f"static prices in steps of {step:g}" if step else "continuous prices"
        whole = self.instances == sum(published["table2"]["dpdd"]["counts"])
        scope = f"{'' if whole else 'a sample of '}{count(self.instances, 'instance')}"
        lines = [
            f"Aydin and Ziya (2008), section 6: {scope}, {prices}",
            "\nTable 2. Percent gained by using purchase information",
            *_aligned(self._table2_rows(published["table2"])),
            _BASELINES,
            "\nTable 3. Percent gained by a more flexible formulation",
            *_aligned(self._table3_rows(published["table3"])),
            "",
            *(f"{each.name}: {each.status} ({each.detail})" for each in self.checks),
        ]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def _table2_rows(self, published: dict[str, Any]) -> list[Sequence[str]]:
        def column(title: str, figures: dict[str, Any]) -> list[str]:
            counts = (f"{each:,}" for each in figures["counts"])
            return [title, *counts, f"{figures['average']:.3f}", f"{figures['max']:.3f}"]

        bins = [f"[{low}, {low + 1})" for low in range(BINS - 1)]
        columns = [["Gain", *bins, f"{BINS - 1} or more", "Average", "Max"]]
        for name, figures in published.items():
            columns += [column(name.upper(), self.table2[name]), column("paper", figures)]
        columns.append(column("SPDD/FS", self.table2["spdd_vs_blind_fs"]))
        return list(zip(*columns, strict=True))

    def _table3_rows(self, published: dict[str, Any]) -> list[Sequence[str]]:
        rows: list[Sequence[str]] = [
            ["From, to", "Average", "paper", "Max", "paper", "Min", "paper"]
        ]
        for name, figures in self.table3.items():
            both = (f[key] for key in ("average", "max", "min") for f in (figures, published[name]))
            label = name.replace("_vs_", ", ").upper()
            rows.append([label, *(f"{round(each, 4) + 0.0:.4f}" for each in both)])
        return rows


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Labels to the left, and numbers to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for label, *cells in rows:
        yield "  ".join(["", label.ljust(first), *map(str.rjust, cells, widths)])
