"""The references' own numerical parts, against exact values."""

import numpy as np
import pytest
from scipy import stats

from ..reference import weibull_logpmf
from .harness import COUNTS, assert_close, gradient_and_hessian
from .laws import Gamma, Weibull, frailty_grid

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("shape", [0.7, 1.6, 2.5])
def test_the_weibull_convolution_is_the_papers_series(shape):
    counts = np.array([0, 1, 2, 5, 12])
    for z in (0.003, 0.9, 7.0):
        series = [weibull_logpmf(int(count), z, shape) for count in counts]
        assert_close(np.log(Weibull(shape).fresh(counts, z ** (1 / shape))), series, atol=1e-10)


@pytest.mark.parametrize("gaps", [Weibull(0.7), Weibull(1.6), Gamma(0.7), Gamma(2.5)], ids=str)
def test_a_stationary_count_has_its_rate_as_its_mean(gaps):
    pmf = gaps.stationary(COUNTS, gaps.speed(2.0, stationary=True))
    assert_close([pmf.sum(), pmf @ COUNTS], [1, 2], rtol=1e-10)


@pytest.mark.parametrize("r", [2.0, 10.0])
def test_the_frailty_grid_gives_the_negative_binomial(r):
    frailty, weights = frailty_grid({"r": r})
    counts = np.arange(15)
    pmf = Gamma(1.0).fresh(counts[:, None], 3 * frailty) @ weights
    assert_close(pmf, stats.nbinom.pmf(counts, r, r / (r + 3)), rtol=1e-9)


def test_the_differences_give_known_derivatives():
    slopes, point = np.array([0.5, -1.0, 0.25]), np.array([1.0, 1.5, 4.0])
    gradient, hessian = gradient_and_hessian(lambda at: np.exp(slopes @ at), point)
    assert_close(gradient, slopes, rtol=1e-8)
    assert_close(hessian, np.outer(slopes, slopes), rtol=1e-8)
