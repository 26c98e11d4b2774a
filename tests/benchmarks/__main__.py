"""Run the benchmarks: `python -m tests.benchmarks [NAME ...]`. A missed target exits with 1."""

import sys
import warnings
from importlib import import_module

HOMES = {
    "medium": "solvers",
    "memory": "solvers",
    "markdown": "solvers",
    "comparison": "solvers",
    "static_search": "static",
    "large": "solvers",
    "scaling": "solvers",
    "seasons": "seasons",
    "wider": "seasons",
    "review_scaling": "seasons",
    "learning": "learning",
    "large_stock": "learning",
    "ranges": "ranges",
    "objectives": "objectives",
    "simulator": "simulator",
    "range_simulator": "simulator",
    "study": "study",
    "million_rows": "fitting",
    "coverage": "fitting",
    "million_lines": "shop",
    "million_store_rows": "shop",
    "shop_policy": "shop",
    "shop_coverage": "shop",
    "shop_markdowns": "shop",
    "shop_forecast": "shop",
    "shop_discounts": "shop",
    "real_weeks": "real_weeks",
    "many_products": "pooled",
    "closed_loop": "pooled",
    "update_losses": "updating",
    "update_elsewhere": "updating",
    "shop_update": "updating",
    "clearance": "plan",
    "catalogue": "plan",
    "pages": "pages",
}


def main(names):
    if unknown := set(names) - set(HOMES):
        sys.exit(f"No benchmark is named {', '.join(unknown)}. Choose from: {', '.join(HOMES)}.")
    warnings.simplefilter("ignore")
    missed = False
    for name in names or HOMES:
        print(name, flush=True)
        for figure in getattr(import_module(f"tests.benchmarks.{HOMES[name]}"), name)():
            bounds = (("at least", figure.at_least), ("at most", figure.at_most))
            target = ", ".join(f"{word} {bound:g}" for word, bound in bounds if bound is not None)
            verdict = "" if figure.met else "  MISSED"
            print(
                f"  {figure.name:<62}{figure.value:>10.4g} {figure.unit:<3} {target}{verdict}",
                flush=True,
            )
            missed |= not figure.met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
