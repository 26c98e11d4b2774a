"""People's tables and platforms' exports."""
