"""A problem as a Gymnasium environment, for reinforcement learning."""
