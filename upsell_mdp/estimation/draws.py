"""Running the sampler on a posterior, within its limits and a limit on work."""

from collections.abc import Sequence

import numpy as np

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.estimation.mode import Mode
from upsell_mdp.estimation.posterior import Posterior
from upsell_mdp.estimation.sampling import Draws, sample

_SAMPLING_BUDGET = 4e6  # terms times sweeps, in the longest round
_BLOCK_COST = 150  # the overhead of a block, in terms
_FITTED_COST = 4  # of a term when distributions vary


def posterior_draws(
    posterior: Posterior, mode: Mode, orders: Sequence[Ints], rng: np.random.Generator
) -> Draws:
    """Draws within the limits, in which fitted segments keep the mode's order."""
    low, high = posterior.limits.T
    spans, owners = [block.span for block in posterior.blocks], posterior.owners

    def log_density(x: Floats) -> Floats:
        inside = x.clip(low, high)
        allowed, outside = _in_order(posterior, orders, inside), inside != x
        points, coordinates = np.nonzero(outside)
        allowed[points, owners[coordinates]] = False
        return np.where(allowed, posterior.log_density(inside, of_coordinates=True), -np.inf)

    peaks = np.clip(mode.peaks, low, high)
    cost = sum(_BLOCK_COST + len(block.terms.weight) for block in posterior.blocks)
    max_sweeps = _SAMPLING_BUDGET / (cost * (_FITTED_COST if posterior.fits_distributions else 1))
    starts = peaks[_in_order(posterior, orders, peaks).all(axis=1)]
    return sample(log_density, spans, starts, posterior.sample_size**-0.5, int(max_sweeps), rng)


def _in_order(posterior: Posterior, orders: Sequence[Ints], x: Floats) -> Bools:
    """(points, blocks): whether fitted segments are in the given `orders`."""
    kept = np.ones((len(x), len(orders)), dtype=bool)
    for number, (block, order) in enumerate(zip(posterior.blocks, orders, strict=True)):
        if len(block.segments.limits):
            centres = block.segments.centres(x[:, block.segment_span])[:, order]
            kept[:, number] = (centres[:, :-1] >= centres[:, 1:]).all(axis=1)
    return kept
