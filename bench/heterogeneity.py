"""Normal random effects beside glmmTMB, and latent classes beside flexmix. Both peers need R."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import jwc

from .tools import NMES, Line, count_events, data_file, race, require, require_near, timed

GROUPED, CROSSED = "y ~ x + z + (1 | g)", "y ~ x + z + (1 | g) + (1 | h)"


def in_r(package: str, call: str, data: pd.DataFrame) -> float | None:
    """The seconds that a call takes on `d`, or None without R and the package."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "d.csv", index=False)
        script = (
            f"library({package}); d <- read.csv('{path}'); set.seed(1); cat('\\n', system.time({call})[['elapsed']])"
        )
        done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
    return None if done.returncode else float(done.stdout.split()[-1])


def mixed(seed: int, rows: int, levels: tuple[int, ...]) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=rows), "z": rng.normal(size=rows)})
    log_rate = 0.8 + 0.3 * data["x"] - 0.2 * data["z"]
    for name, size, deviation in zip("gh", levels, (0.5, 0.3), strict=False):
        data[name] = rng.permutation(np.arange(rows) % size)
        log_rate += rng.normal(0, deviation, size)[data[name]]
    return data.assign(y=count_events(rng, np.exp(log_rate.to_numpy()), 1.5).astype(int))


def _case(name: str, formula: str, levels: tuple[int, ...], target: float) -> Iterator[Line]:
    def fit(data: pd.DataFrame) -> None:
        require_near(jwc.fit(formula, data), [0.8, 0.3, -0.2, 1.5, 0.5, 0.3][: 4 + len(levels)], bias=0.01)

    data = mixed(9, 10**5, levels)
    first = timed(lambda: fit(data))[0]
    (ours,) = race(lambda seed: mixed(seed, 10**5, levels), fit, repeats=3)
    theirs = in_r("glmmTMB", f"glmmTMB({formula}, d, family = poisson)", data)
    yield Line(f"1e5 rows, {name}", ours, "glmmTMB Poisson", theirs, target, f"the first call took {first:.1f} s")
    more = (10 * levels[0], *levels[1:])
    (large,) = race(lambda seed: mixed(seed, 10**6, more), fit, repeats=1)
    yield Line(f"1e6 rows, with {more[0]:,} levels in the first factor", large, "1e5 rows", ours, 11)


def grouped() -> Iterator[Line]:
    return _case("10,000 groups", GROUPED, (10_000,), 0.05)


def crossed() -> Iterator[Line]:
    return _case("2,000 × 200 crossed levels", CROSSED, (2000, 200), 0.2)


def nested() -> Iterator[Line]:
    def schools(seed: int, outer: int) -> pd.DataFrame:
        """Each has three classes of four rows."""
        rng, row = np.random.default_rng(seed), np.arange(12 * outer)
        x, effects = (
            rng.normal(size=len(row)),
            rng.normal(0, 0.4, outer)[row // 12] + rng.normal(0, 0.3, 3 * outer)[row // 4],
        )
        y = count_events(rng, np.exp(0.8 + 0.3 * x + effects), 1.4)
        return pd.DataFrame({"y": y, "x": x, "g": row // 12, "h": row // 4})

    def fit(data: pd.DataFrame) -> None:
        require_near(jwc.fit("y ~ x + (1 | g/h)", data), [0.8, 0.3, 1.4, 0.4, 0.3], bias=0.04)

    (small,) = race(lambda seed: schools(seed, 2000), fit, repeats=1)
    (large,) = race(lambda seed: schools(seed, 100_000), fit, repeats=1, warm=False)
    yield Line("Nested effects, 100,000 outer levels", large, "2,000 outer levels", small, 55)


def classes() -> Iterator[Line]:
    data = pd.read_csv(data_file("nmes.csv"))

    def fit(data: pd.DataFrame) -> None:
        require(jwc.fit(NMES, data, "poisson", classes=3).llf > -12601.4654, "the best of flexmix's starts")

    first = timed(lambda: fit(data))[0]
    (ours,) = race(lambda seed: data.sample(frac=1, random_state=seed), fit, repeats=3, warm=False)
    call = f"stepFlexmix({NMES}, data = d, k = 3, nrep = 20, model = FLXMRglm(family = 'poisson'), verbose = FALSE)"
    yield Line(
        "Three classes, nmes",
        ours,
        "flexmix, 20 starts",
        in_r("flexmix", call, data),
        0.1,
        f"the first call took {first:.1f} s",
    )


CASES = {"random-effects": grouped, "crossed-effects": crossed, "nested-effects": nested, "classes": classes}
