"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from upsell_mdp.retail.course_plot import price_course
from upsell_mdp.retail.fit_plots import acceptance, demand, history
from upsell_mdp.retail.paper_plots import figure_2, figure_3, figure_4
from upsell_mdp.retail.policy_plots import discount, discount_region, marginal_value, price
from upsell_mdp.retail.result_plots import comparison, convergence
from upsell_mdp.retail.risk_plot import risk
from upsell_mdp.retail.simulation_plots import revenue, stock_paths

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
