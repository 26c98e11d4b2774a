"""Moved to `canvas`."""

from upsell_mdp.retail.canvas import Picture, svg_url

__all__ = ["Picture", "svg_url"]
