"""Moved to `report`."""

from upsell_mdp.retail.report import Report

__all__ = ["Report"]
