"""The paper's models 2 and 3."""

import numpy as np

from jwc._laws.negative_binomial import NegativeBinomialLaw
from jwc._laws.poisson import PoissonLaw

from .base import FRAILTY, Family, Start, guess_r


def _starts(mean: np.ndarray, log_time: np.ndarray, dispersion: float) -> list[Start]:
    return [Start(np.log(mean) - log_time, {"r": guess_r(mean, dispersion)})]


NEGBIN = Family(
    "negbin",
    NegativeBinomialLaw(),
    (FRAILTY,),
    _starts,
    nests={"poisson": {"r": np.inf}},
    conditional=PoissonLaw(),
    ratio="rate ratio",
)
