"""Sales by store and week, with an effect for each."""

import resource
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import jwc

from .tools import Line, Skipped, count_events, race, require_near, timed

_SLOPES = np.linspace(-0.15, 0.15, 5)
_FORMULA = "y ~ x0 + x1 + x2 + x3 + x4"


def sales(seed: int, stores: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    store, week = np.divmod(rng.permutation(100 * stores), 100)
    frame = pd.DataFrame({f"x{j}": rng.standard_normal(len(store)) for j in range(5)})
    log_rate = 1 + frame.to_numpy() @ _SLOPES + rng.normal(0, 0.3, stores)[store] + rng.normal(0, 0.2, 100)[week]
    return frame.assign(store=store, week=week, y=count_events(rng, np.exp(log_rate), 1.3))


def _ours(frame: pd.DataFrame) -> None:
    fit = jwc.fit(_FORMULA, frame, absorb=["store", "week"])
    require_near(fit, [*_SLOPES, 1.3], bias=0.02)  # 100 rows for each effect leave a bias of about 1%


def million() -> Iterator[Line]:
    _ours(sales(0, 10**4))
    own_peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    try:
        import pyfixest
    except ImportError:
        raise Skipped("pyfixest is not installed") from None

    def theirs(frame: pd.DataFrame) -> None:
        pyfixest.fepois(_FORMULA + " | store + week", frame, vcov="iid").se()

    times = race(partial(sales, stores=10**4), _ours, theirs, repeats=3)
    note = f"jwc alone {own_peak:.2f} GB; target 1.5 GB"
    yield Line("1e6 rows, 10,000 stores and 100 weeks absorbed", times[0], "pyfixest `fepois`", times[1], 1.5, note)


def levels() -> Iterator[Line]:
    """Just under and just over the number of levels from which rows are sorted by level."""
    sizes = 2**14 - 8, 2**14 + 8
    runners = lambda both: _ours(both[0]), lambda both: _ours(both[1])
    under, over = race(lambda seed: [sales(seed, stores) for stores in sizes], *runners, repeats=3)
    yield Line(f"{sizes[1]:,} stores and 100 weeks absorbed", over, f"jwc on {sizes[0]:,}", under, None)


def _workers(seed: int, in_a_chain: bool, firms: int = 500) -> pd.DataFrame:
    """Ten years of each of 55 workers in a firm. A tenth move halfway, to the next firm or to any."""
    rng, worker = np.random.default_rng(seed), np.arange(550 * firms) // 10
    step = np.ones(55 * firms, int) if in_a_chain else rng.integers(firms, size=55 * firms)
    moved = (rng.random(55 * firms) < 0.1)[worker] & (np.arange(len(worker)) % 10 >= 5)
    firm = worker // 55 + moved * step[worker]
    firm, x = np.minimum(firm, firms - 1) if in_a_chain else firm % firms, rng.standard_normal(len(worker))
    log_rate = 1 + 0.2 * x + rng.normal(0, 0.3, 55 * firms)[worker] + rng.normal(0, 0.2, firms)[firm]
    return pd.DataFrame({"worker": worker, "firm": firm, "x": x, "y": count_events(rng, np.exp(log_rate), 1.3)})


def workers() -> Iterator[Line]:
    def fit(place: int, debias: bool, both: list[pd.DataFrame]) -> None:
        found = jwc.fit("y ~ x", both[place], absorb=["worker", "firm"], debias=debias)
        require_near(found, [0.2, 1.3], bias=0 if debias else 0.1)

    runners = partial(fit, 0, False), partial(fit, 1, False), partial(fit, 0, True)
    mixed, chain, debiased = race(lambda seed: [_workers(seed, False), _workers(seed, True)], *runners, repeats=3)
    yield Line("275,000 rows of workers in a chain of 500 firms", chain, "jwc on well-mixed firms", mixed, 3)
    yield Line("the well-mixed firms with `debias=True`", debiased, "jwc without it", mixed, 3)


def ten_million() -> Iterator[Line]:
    (small,) = race(partial(sales, stores=10**4), _ours, repeats=3)
    large, _ = timed(partial(_ours, sales(0, 10**5)))
    yield Line("1e7 rows, 100,000 stores and 100 weeks absorbed", large, "jwc on 1e6", small, 12)


CASES = {"absorb-1e6": million, "absorb-sizes": levels, "workers": workers, "absorb-1e7": ten_million}
