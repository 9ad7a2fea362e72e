"""Count models from renewal processes, on JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import _pickles

__version__ = "0.2.0"

if TYPE_CHECKING:
    from ._api.by_group import fit_by
    from ._api.compare import compare
    from ._api.events import fit_events
    from ._api.fit import Fit, load
    from ._api.fitting import fit, fit_arrays
    from ._api.rivals import vuong
    from ._api.side_by_side import table
    from ._checks import FitWarning
    from ._distributions.counts import GammaCount, NegativeBinomial, Poisson, WeibullCount, WeibullGammaCount, log_alpha
    from ._distributions.processes import EventHistory, Panel, WindowSequence
    from ._distributions.renewal import RenewalCount, StationaryCount
    from ._distributions.wrappers import Censored, Hurdle, Mixture, Truncated, ZeroInflated
    from ._estimation.optimiser import Status
    from ._estimation.pure import solve
    from ._families.gap_laws import GapLaw
    from ._inference.bootstrap import Bootstrap

# Names are imported on first use, so that a distribution needs no pandas and `jwc --help` no JAX. Those that are not in
# `__all__` are the types of results, which pickles name.
_HOMES = {
    "_api.by_group": "fit_by Fits",
    "_api.compare": "compare Comparison",
    "_api.events": "fit_events",
    "_api.fit": "Fit load",
    "_api.fitting": "fit fit_arrays",
    "_api.rivals": "vuong",
    "_api.side_by_side": "table",
    "_checks": "FitWarning",
    "_distributions.counts": "GammaCount NegativeBinomial Poisson WeibullCount WeibullGammaCount log_alpha",
    "_distributions.processes": "EventHistory Panel WindowSequence",
    "_distributions.renewal": "RenewalCount StationaryCount",
    "_distributions.wrappers": "Censored Hurdle Mixture Truncated ZeroInflated",
    "_estimation.optimiser": "Status",
    "_estimation.pure": "solve Solution",
    "_families.gap_laws": "GapLaw",
    "_inference.bootstrap": "Bootstrap",
    "_inference.goodness": "GoodnessOfFit",
    "_inference.hypotheses": "Test",
    "_results.diagnostics": "Diagnostics",
    "_results.report": "Report",
}
__all__ = [
    "Bootstrap", "Censored", "EventHistory", "Fit", "FitWarning", "GammaCount", "GapLaw", "Hurdle", "Mixture",
    "NegativeBinomial", "Panel", "Poisson", "RenewalCount", "StationaryCount", "Status", "Truncated", "WeibullCount",
    "WeibullGammaCount", "WindowSequence", "ZeroInflated", "compare", "fit", "fit_arrays", "fit_by",
    "fit_events", "load", "log_alpha", "solve", "table", "vuong",
]  # fmt: skip


def _named(name: str) -> Any:
    home = next(home for home, names in _HOMES.items() if name in names.split())
    return getattr(import_module(f".{home}", __name__), name)


def _restore(kind: str, version: int, state: Any) -> Any:
    """Every pickle calls this, so its name and arguments never change."""
    if version > _pickles.VERSION:
        raise ValueError(f"this pickle has version {version}, which is newer than this jwc reads: upgrade jwc")
    make = getattr(_named(kind), "_restored", _named(kind))
    return make(**state) if isinstance(state, dict) else make(*state)


def __getattr__(name: str) -> Any:
    if name in ("numpyro", "plots", "sklearn"):
        return import_module(f".{name}", __name__)
    if name not in __all__:
        raise AttributeError(f"module 'jwc' has no attribute {name!r}")
    return globals().setdefault(name, _named(name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
