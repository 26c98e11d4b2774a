"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from upsell_mdp.retail.fit_plots import acceptance, demand, history
from upsell_mdp.retail.policy_plots import (
    discount,
    discount_region,
    marginal_value,
    price,
    price_course,
)
from upsell_mdp.retail.result_plots import (
    comparison,
    convergence,
    figure_2,
    figure_3,
    figure_4,
    revenue,
    risk,
    stock_paths,
)

__all__ = [
    "acceptance",
    "comparison",
    "convergence",
    "demand",
    "discount",
    "discount_region",
    "figure_2",
    "figure_3",
    "figure_4",
    "history",
    "marginal_value",
    "price",
    "price_course",
    "revenue",
    "risk",
    "stock_paths",
]
