"""The search over arrays for a static price and discount."""
