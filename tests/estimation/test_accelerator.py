"""A GPU's plan, followed on the CPU."""

from functools import partial

import jax
import numpy as np
import pytest

import jwc
from jwc import _plan
from jwc._estimation.passes import programs
from jwc._programs import row_program
from jwc._programs.compiling import run_compiled
from tests.data import FORMULA, assert_same_fit, fitted, simulate

GPU = _plan.Plan(accelerated=True, memory=16 * 10**9, cores=2)


class Planned(Exception):
    """Carries a program that is too large to run here."""


@pytest.mark.slow
def test_a_small_fit_sends_only_short_blocks(monkeypatch):
    data, fit = fitted("weibull")
    expected, rooms = fit.bootstrap(4), []

    def watched(about, function, static, fixed, rows, *rest):
        rooms.append(rows.shape[1])
        return run_compiled(about, function, static, fixed, rows, *rest)

    monkeypatch.setattr(row_program, "run_compiled", watched)
    with _plan.following(GPU):
        there = jwc.fit(FORMULA, data, time="t")
        np.testing.assert_allclose(there.bootstrap(4).params, expected.params, rtol=1e-5, atol=1e-6)
    assert_same_fit(there, fit)
    assert 0 < max(rooms) <= 2**14


@pytest.mark.parametrize(
    ("family", "rows", "columns", "replicates"),
    [("weibull", 600_000, 4, 0), ("poisson", 20_000, 300, 0), ("weibull-gamma", 15_000, 12, 1000)],
)
def test_programs_fit_in_memory_and_call_no_host(monkeypatch, family, rows, columns, replicates):
    def stop_at_the_whole_pass(about, function, static, likelihood, block, *rest):
        if static[0] is programs._sums and rest[0][-1] >= rows:
            raise Planned(jax.jit(partial(function, *static)).trace(likelihood, block, *rest))
        return run_compiled(about, function, static, likelihood, block, *rest)

    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(rows), rng.normal(size=(rows, columns - 1))])
    work = partial(jwc.fit_arrays, rng.poisson(rng.gamma(4, 0.5, rows)), X, family)
    work = partial(work().bootstrap, replicates) if replicates else work
    monkeypatch.setattr(programs, "run_compiled", stop_at_the_whole_pass)
    with _plan.following(GPU), jax.enable_x64(True):
        with pytest.raises(Planned) as stopped:
            work()
        (traced,) = stopped.value.args
        assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
        used = traced.lower().compile({"xla_backend_optimization_level": 0}).memory_analysis()
    assert 1e6 < used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes < GPU.memory


def test_a_batch_that_runs_out_of_memory_is_halved(monkeypatch):
    fit = jwc.fit(FORMULA, simulate(), "poisson")
    expected = fit.bootstrap(4)

    def with_room_for_four(*arguments):
        if len(arguments[-1].theta) > 4:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return run_compiled(*arguments)

    monkeypatch.setattr(programs, "run_compiled", with_room_for_four)
    boot = fit.bootstrap(4, chunk_size=16)
    np.testing.assert_allclose(boot.params, expected.params, rtol=1e-6)
    assert boot.diagnostics.batch == 4


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jwc.solve(np.arange(40) % 5, x[:80].reshape(40, 2), max_count=5),
        jax.grad(lambda x: jwc.WeibullCount(x, x[0]).logpmf(np.arange(len(x)) % 5).sum()),
        lambda x: jwc.RenewalCount(x[:4], "lognormal", sigma=1.0).logpmf(3),
    ],
    ids=["solve", "one shape", "convolution"],
)
def test_float32_products_ask_for_full_precision(function):
    program = jax.jit(function).lower(np.ones(20_000, np.float32)).as_text()
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
