"""The cross-check, and the independent methods behind it."""
