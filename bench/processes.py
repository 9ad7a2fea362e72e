"""The wait that a person sees: whole processes, with imports and compiling, beside a statsmodels script."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator

from .tools import FERTILITY, Line, data_file, race, require

_UNIT = "statsmodels script"


def _run(cache: str, *arguments: str) -> str:
    environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    return subprocess.check_output([sys.executable, *arguments], env=environment | {"JWC_CACHE": cache}, text=True)


def _frame() -> str:
    return f"pandas.read_csv({str(data_file('fertility.csv'))!r})"


def _cold_and_again(first: Callable[[str], object], second: Callable[[str], object], repeats: int) -> list[float]:
    """Seconds of `first` with an empty cache, of `second` with what it left there, and of the statsmodels script."""
    script = f"import pandas, statsmodels.formula.api as s; print(s.poisson({FERTILITY!r}, {_frame()}).fit().summary())"
    with tempfile.TemporaryDirectory() as folder:
        return race(
            lambda number: f"{folder}/{number}",
            first,
            second,
            lambda cache: _run(cache, "-c", script),
            repeats=repeats,
            warm=False,
        )


def one_fit() -> Iterator[Line]:
    script = f"import pandas, jwc; fit = jwc.fit({FERTILITY!r}, {_frame()}); print(fit.summary()); print(fit.llf)"

    def from_script(cache: str) -> None:
        llf = float(_run(cache, "-c", script).split()[-1])
        require(abs(llf + 2077.021612) < 1e-4, f"llf={llf}")

    def from_command(cache: str) -> None:
        result = json.loads(_run(cache, "-m", "jwc", "fit", str(data_file("fertility.csv")), FERTILITY, "--json"))
        require(abs(result["llf"] + 2077.021612) < 1e-4, str(result))

    cold, again, unit = _cold_and_again(from_script, from_script, 5)
    yield Line("one `weibull` fit from a script, no cache", cold, _UNIT, unit, 1.8)
    yield Line("the same script again", again, _UNIT, unit, 1.15)
    cold, again, unit = _cold_and_again(from_command, from_command, 3)
    yield Line("`jwc fit`, no cache", cold, _UNIT, unit, 3.5)
    yield Line("`jwc fit` again", again, _UNIT, unit, 2)


def stationary() -> Iterator[Line]:
    script = f"import pandas, jwc; assert jwc.fit({FERTILITY!r}, {_frame()}, stationary=START).converged"
    runners = [lambda _, start=start: _run("off", "-c", script.replace("START", start)) for start in ("True", "False")]
    ours, ordinary = race(int, *runners, repeats=3, warm=False)
    yield Line("a stationary fit from a script, no cache", ours, "jwc, ordinary start", ordinary, 1.3)


def analysis() -> Iterator[Line]:
    def of(name: str) -> Callable[[str], object]:
        return lambda cache: _run(cache, "-m", "bench.analysis", name)

    cold, again, unit = _cold_and_again(of("fertility"), of("simulated"), 3)
    yield Line("an analysis of the fertility data, no cache", cold, _UNIT, unit, 7)
    yield Line("the next process, on other data", again, _UNIT, unit, 4)


def demo() -> Iterator[Line]:
    def run(cache: str) -> None:
        require("shape" in _run(cache, "-m", "jwc", "demo"), "the demo should print a fit")

    cold, again, unit = _cold_and_again(run, run, 3)
    yield Line("`jwc demo`, no cache", cold, _UNIT, unit, 15)
    yield Line("`jwc demo` again", again, _UNIT, unit, 4)


CASES = {"process": one_fit, "stationary-process": stationary, "analysis": analysis, "demo": demo}
