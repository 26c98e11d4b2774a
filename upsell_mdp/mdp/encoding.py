"""Moved to `arrays`."""

from upsell_mdp.mdp.arrays import Block, Encoding, Phase, assemble, matrix_like  # noqa: F401
