"""The law of sales, against scipy's distributions."""

import numpy as np
import pytest
from scipy import stats

from upsell_mdp.mdp.sales import repeated_sum


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize(("cases", "most"), [(6, 590), (300, 590), (300, 900)])
def test_repeated_sums_for_few_means_and_many_and_large_ones(order, cases, most):
    rng, top = np.random.default_rng(0), most + 100
    mean = np.linspace(0, most, 2 * cases).reshape(cases, 2)
    dispersion = np.resize([0.05, 1.5, 0.0], cases)
    count, v = np.arange(top), dispersion[:, None, None]
    expected = stats.poisson.pmf(count, mean[..., None])
    is_mixed = dispersion > 0
    success = 1 / (1 + v * mean[..., None])
    expected[is_mixed] = stats.nbinom.pmf(count, 1 / v[is_mixed], success[is_mixed])
    for _ in range(order + 1):
        expected = expected.cumsum(axis=-1)
    expected = np.pad(expected, [(0, 0), (0, 0), (1, 0)])

    case = np.arange(cases).repeat(50)
    stock = rng.integers(top + 1, size=len(case))
    found = repeated_sum(order, mean, dispersion, case, stock)
    np.testing.assert_allclose(found, expected[case, :, stock], rtol=1e-9, atol=1e-12)
