"""A problem as a Gymnasium environment."""
