"""The caller's settings, forks and packaging change no result."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import jwc
from jwc._programs import compiling
from tests.data import FORMULA, assert_same_fit, fitted


def test_seeded_draws_do_not_follow_the_default_generator(monkeypatch):
    fit = fitted("poisson")[1]
    expected = fit.simulate(seed=1)
    monkeypatch.setenv("JWC_CACHE", "off")
    monkeypatch.setattr(compiling, "_loaded", {})
    with jax.default_prng_impl("rbg"):
        np.testing.assert_array_equal(fit.simulate(seed=1), expected)


@pytest.mark.slow
def test_poisson_draws_take_any_kind_of_key():
    draws = jwc.Poisson(3.0).sample(jax.random.key(0, impl="rbg"), 4000)
    assert (draws.mean(), draws.var()) == pytest.approx((3, 3), abs=0.25)


def test_calls_work_without_jit():
    data, fit = fitted("weibull")
    expected = fit.bootstrap(3).params
    with jax.disable_jit():
        again = jwc.fit(FORMULA, data, time="t")
        np.testing.assert_allclose(again.bootstrap(3).params, expected)
    assert_same_fit(again, fit)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_forked_worker_is_refused_at_once():
    script = """
import multiprocessing, jwc
def work():
    return jwc.fit("y ~ 1", {"y": [0, 1, 2, 3]}, "poisson").llf
work()
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.apply_async(work).get(30)
"""
    assert (
        'get_context("spawn")' in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    )


def test_zipped_releases_have_keys_of_their_own(tmp_path):
    package, keys = Path(jwc.__file__).parent, []
    for release in ("one", "two"):
        with zipfile.ZipFile(tmp_path / f"{release}.zip", "w") as archive:
            for path in package.rglob("*.py"):
                text = path.read_bytes() + (f"# {release}\n".encode() if path.name == "poisson.py" else b"")
                archive.writestr(str(path.relative_to(package.parent)), text)
        script = f"import sys; sys.path.insert(0, '{release}.zip'); from jwc._programs import keys; "
        script += "assert '.zip' in keys.__file__; print(keys.key_of(1))"
        keys.append(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True).strip())
    assert len(set(keys) - {"None"}) == 2
