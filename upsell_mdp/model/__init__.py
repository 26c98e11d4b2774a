"""The market, and the interfaces that formulations, constraints and policies implement."""
