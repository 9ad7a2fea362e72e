"""The paper's models 0 and 1."""

import numpy as np

from jwc._laws.poisson import PoissonLaw

from .base import Family, Start

POISSON = Family(
    "poisson", PoissonLaw(), (), lambda mean, log_time, _: [Start(np.log(mean) - log_time, {})], ratio="rate ratio"
)
