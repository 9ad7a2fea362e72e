"""Count models from renewal processes, on JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from ._distributions.counts import GammaCount, NegativeBinomial, Poisson, WeibullCount, WeibullGammaCount, log_alpha
    from ._distributions.renewal import RenewalCount
    from ._estimation.optimiser import Status
    from ._estimation.pure import solve
    from ._families.gap_laws import GapLaw
    from ._regression.bootstrap import Bootstrap
    from ._regression.common import FitWarning
    from ._regression.compare import compare
    from ._regression.fitting import fit, fit_arrays
    from ._regression.results import Fit, load

# Names are imported on first use, so that a distribution needs no pandas and `jwc --help` no JAX.
_HOMES = {
    "_distributions.counts": (
        "GammaCount",
        "NegativeBinomial",
        "Poisson",
        "WeibullCount",
        "WeibullGammaCount",
        "log_alpha",
    ),
    "_distributions.renewal": ("RenewalCount",),
    "_estimation.optimiser": ("Status",),
    "_estimation.pure": ("solve",),
    "_families.gap_laws": ("GapLaw",),
    "_regression.bootstrap": ("Bootstrap",),
    "_regression.common": ("FitWarning",),
    "_regression.compare": ("compare",),
    "_regression.fitting": ("fit", "fit_arrays"),
    "_regression.results": ("Fit", "load"),
}
__all__ = [
    "Bootstrap", "Fit", "FitWarning", "GammaCount", "GapLaw", "NegativeBinomial", "Poisson", "RenewalCount", "Status",
    "WeibullCount", "WeibullGammaCount", "compare", "fit", "fit_arrays", "load", "log_alpha", "solve",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in ("numpyro", "plots"):
        return import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(f".{home}", __name__), name))
    raise AttributeError(f"module 'jwc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
