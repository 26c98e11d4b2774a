"""From a problem to explicit transition and reward arrays."""
