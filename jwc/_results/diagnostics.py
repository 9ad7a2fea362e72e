"""What ran."""

from typing import NamedTuple

import numpy as np

from jwc._estimation.passes.routes import Route
from jwc._pickles import pickled
from jwc._programs.keys import default_device


class Diagnostics(NamedTuple):
    """How a fit or a bootstrap was computed.

    Attributes:
        engine: "jax" if its passes over the rows were compiled programs, and "host" if NumPy made them.
        device: Where the programs ran, such as "cpu:0".
        steps: The points evaluated on the way to the optimum; for a bootstrap, in the replicate that took most.
        gradient: The largest slope left in the mean log-likelihood, with the covariates made orthonormal; for a
            bootstrap, in any replicate that converged.
        batch: For a bootstrap, the replicates in one `vmap`.
    """

    engine: str
    device: str
    steps: int
    gradient: float
    batch: int | None = None

    @classmethod
    def of(cls, route: Route, steps: np.ndarray, slopes: np.ndarray, batch: int | None = None) -> "Diagnostics":
        device = ", ".join(f"{own.platform}:{own.id}" for own in route.devices or [default_device()])
        return cls(
            route.engine, device, int(np.max(steps)), float(np.max(slopes)) if np.size(slopes) else np.nan, batch
        )

    def __reduce__(self) -> tuple:
        return pickled("Diagnostics", self._asdict())
