"""The old home of the fit's page, until the command has moved to `write_page`."""

from upsell_mdp.retail.page import write_page as write_fit_report

__all__ = ["write_fit_report"]
