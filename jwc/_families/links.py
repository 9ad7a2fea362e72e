"""Links between a parameter and the unconstrained number that the optimiser moves.

A limit that is itself a model, such as r = ∞, is put at 0 by a link that is even there. The likelihood is then smooth
across it, and an optimum on the boundary is an ordinary one: no bounds, and no special case in the optimiser.
Links take NumPy or JAX arrays, real or complex, and jets.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jwc._programs.jets import Jet, compose, value_of

Function = Callable[[Any], Any]
_LEAST_GAMMA_SHAPE = 1e-10


@dataclass(frozen=True)
class Link:
    argument: Function  # to the law's extra
    value: Function  # to the parameter as reported
    inverse: Function  # from the parameter as reported
    boundary: str | None = None  # the parameter's limit at 0
    positive: bool = True
    # An optimum this near to 0 is on the boundary. The likelihood can be quartic there, and is then neared slowly.
    snap: float = 0.0
    # A value that stands for 0 or infinity. The likelihood can rise for ever towards it, while the `partner` moves in
    # proportion to the parameter.
    far: float | None = None
    partner: str = "rate"

    @property
    def far_limit(self) -> str | None:
        return None if self.far is None else "0" if self.far < 1 else "inf"

    def meant(self, value: float) -> float:
        """The limit for which a parameter's value stands, or else that value."""
        if self.far is not None and math.isclose(value, self.far):
            return float(str(self.far_limit))
        return 0.0 if self.boundary == "0" and value == self.value(np.float64(0)) else value

    def distance(self, x: Any) -> Any:
        """From the far limit: the parameter, or its inverse."""
        return self.value(x) if self.far_limit == "0" else 1 / self.value(x)

    def is_far(self, x: Any) -> Any:
        return self.far is not None and self.distance(x) < 2 * min(self.far, 1 / self.far)


def _exp(x: Any) -> Any:
    return x.__array_namespace__().exp(x)


def _log(x: Any) -> Any:
    return x.__array_namespace__().log(x)


def _same(x: Any) -> Any:
    return x


def _hyperbola(x: Any) -> Any:
    # Linear for large x, because the Weibull coefficients grow in proportion to the shape: the ridge stays straight.
    own = value_of(x)
    root = (1 + own * own) ** 0.5
    shape = own * own / (1 + root)
    return shape if own is x else compose(Jet(shape, {0: own / root}, {(0, 0): root**-3}, 2), [x])


def _catenary(x: Any) -> Any:
    # Exponential for large x, because the gamma intercept grows with the logarithm of the shape.
    return _LEAST_GAMMA_SHAPE + 2 * x.__array_namespace__().sinh(x / 2) ** 2


def _inverse_catenary(shape: Any) -> Any:
    return 2 * shape.__array_namespace__().asinh((abs(shape - _LEAST_GAMMA_SHAPE) / 2) ** 0.5)


def _sinh(x: Any) -> Any:
    return x.__array_namespace__().sinh(x)


IDENTITY = Link(_same, _same, _same, positive=False)
LOG = Link(_exp, _exp, _log)
WEIBULL_SHAPE = Link(_hyperbola, _hyperbola, lambda shape: (shape * (shape + 2)) ** 0.5, "0", snap=0.015)
GAMMA_SHAPE = Link(_catenary, _catenary, _inverse_catenary, "0", snap=4e-3)
SPREAD = Link(_same, lambda x: 1 / (x * x), lambda r: r**-0.5, "inf", snap=1e-4)
# For counts truncated from below. It is logarithmic for small r, so that the valley towards r = 0 is straight.
TRUNCATED_SPREAD = Link(
    _sinh, lambda x: _sinh(x) ** -2, lambda r: r.__array_namespace__().asinh(r**-0.5), "inf", snap=1e-4, far=1e-10
)
# The beta law's b. At infinity all units have one chance of leaving.
DROPOUT_B = Link(_exp, _exp, _log, far=1e10, partner="dropout:a")
LOG_SPREAD = Link(lambda x: _exp(-x / 2), _exp, _log)
