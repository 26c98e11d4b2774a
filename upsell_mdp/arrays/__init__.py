"""Price grids, and the encoding of a problem as transition and reward arrays."""
