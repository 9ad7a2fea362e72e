"""Vuong's test with clusters and groups."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import jwc

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"unit": np.arange(240) // 12, "week": np.arange(240) % 12})
DATA = DATA.assign(x=RNG.normal(size=240) + RNG.normal(size=20)[DATA["unit"]])
DATA = DATA.assign(z=RNG.normal(size=240) + 2 * RNG.normal(size=12)[DATA["week"]])
DATA["y"] = RNG.poisson(np.exp(0.5 + 0.3 * DATA["x"] + 0.2 * DATA["z"]))


def fits(first, second):
    return jwc.fit("y ~ x", DATA, "poisson", cluster=first), jwc.fit("y ~ z", DATA, "poisson", cluster=second)


def differences(one, other):
    return stats.poisson.logpmf(DATA["y"], one.predict()) - stats.poisson.logpmf(DATA["y"], other.predict())


@pytest.mark.parametrize("ways", [("unit", "unit"), ("unit", None), (None, "unit")])
def test_one_way_is_students_test_of_the_clusters_sums(ways):
    one, other = fits(*ways)
    right = stats.ttest_1samp(np.bincount(DATA["unit"], differences(one, other)), 0)
    assert jwc.vuong(one, other).pvalue == pytest.approx(right.pvalue)
    assert jwc.vuong(one, other, DATA, cluster="unit").pvalue == pytest.approx(right.pvalue)


def test_two_ways_in_any_order_take_the_largest_variance():
    one, other = fits(["unit", "week"], ["week", "unit"])
    peer = sm.OLS(differences(one, other), np.ones(240))
    settings = [{"groups": DATA[own].to_numpy(), "use_correction": False} for own in ("unit", "week", ["unit", "week"])]
    right = min((peer.fit(cov_type="cluster", cov_kwds=own).tvalues[0] for own in settings), key=abs)
    assert (jwc.vuong(one, other).statistic, jwc.vuong(other, one).statistic) == pytest.approx((right, -right))


def test_the_coarser_groups_are_the_independent_units():
    one = jwc.fit("y ~ x", DATA, "negbin", groups="unit")
    other = jwc.fit("y ~ z", DATA, "negbin", groups=DATA["unit"] // 2)
    sums = np.bincount(DATA["unit"] // 2, one.loglikeobs() - other.loglikeobs())
    z = sums.mean() / sums.std() * 10**0.5
    assert (jwc.vuong(one, other).statistic, jwc.vuong(other, one).statistic) == pytest.approx((z, -z))
    with pytest.raises(ValueError, match="cut across"):
        jwc.vuong(one, jwc.fit("y ~ z", DATA, "negbin", groups="week"))
    with pytest.raises(ValueError, match="within one cluster"):
        jwc.vuong(one, fits(None, "week")[1])


def test_clusters_that_are_refused():
    with pytest.raises(ValueError, match="different clusters"):
        jwc.vuong(*fits("unit", "week"))
    with pytest.raises(ValueError, match="pass cluster="):
        jwc.vuong(*fits(None, "unit"), DATA)
