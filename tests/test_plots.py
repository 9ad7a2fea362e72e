import matplotlib.pyplot as plt
import numpy as np
import pytest

import jwc

from .data import fitted


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def test_the_rootograms_bars_hang_from_the_expected_frequencies():
    fit = fitted("poisson")[1]
    bars, table = jwc.plots.rootogram(fit, 4).patches, fit.frequencies(4)
    np.testing.assert_allclose([bar.get_height() ** 2 for bar in bars], table["observed"])
    np.testing.assert_allclose([(bar.get_y() + bar.get_height()) ** 2 for bar in bars], table["expected"])


def test_the_qq_plot_of_a_right_model_is_near_the_diagonal():
    x, y = jwc.plots.qq(fitted("weibull")[1]).lines[-1].get_data()
    assert len(x) == 1500
    assert abs(x - y)[50:-50].max() < 0.2


def test_the_hazard_is_the_weibulls():
    fit = fitted("weibull")[1]
    gaps, hazard = jwc.plots.hazard(fit, {"x": 0.0, "g": "a", "t": 2.0}).lines[0].get_data()
    shape = fit.params["shape"]
    np.testing.assert_allclose(hazard, np.exp(fit.params["Intercept"]) * shape * gaps ** (shape - 1), rtol=1e-9)


def test_bootstrap_histograms_hold_every_replicate_even_at_infinite_r():
    figure = jwc.plots.bootstrap(fitted("negbin", 1.0)[1].bootstrap(20, chunk_size=1), ["x", "r"])
    assert [ax.get_xlabel() for ax in figure.axes] == ["x", "1 / r"]
    assert [sum(bar.get_height() for bar in ax.patches) for ax in figure.axes] == [20, 20]


def test_the_papers_figures_carry_the_exact_variances():
    labels = [ax.get_legend().get_texts()[0].get_text() for ax in jwc.plots.paper_figures().axes]
    assert labels == ["Weibull, variance 1.17", "Weibull, variance 3.63"]
