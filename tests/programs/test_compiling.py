"""What is compiled and when, and the cache that keeps it."""

import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jwc
from jwc import _progress
from jwc._cli import main
from jwc._programs import compiling, disk
from tests.data import FORMULA, simulate


@pytest.fixture
def compiled():
    """Every compilation by JAX from now on, with whoever's programs."""
    events = []

    def note(event, seconds, **about):
        if event.endswith("backend_compile_duration"):
            events.append(about)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield events
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JWC_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(compiling, "_loaded", {})
    return tmp_path / "cache"


def as_in_a_new_process(rate=2.0):
    compiling._loaded.clear()
    np.testing.assert_allclose(jwc.GammaCount(rate, 1.0).pmf(np.arange(3)), stats.poisson.pmf(range(3), rate), 1e-5)


def analyse(formula, data, **options):
    fit = jwc.fit(formula, data, **options)
    rows = data[: len(data) // 50]
    (
        fit.predict_interval(rows),
        fit.predict(rows, "prob"),
        fit.marginal_effects(),
        fit.residuals(),
        fit.goodness_of_fit(),
    )
    fit.wald_test("x = 0")
    if not options.keys() & {"cov_type", "cluster"}:
        fit.conf_int(method="profile", params=["shape"])
    assert fit.converged


def test_other_formulas_rows_and_options_compile_nothing(folder, compiled, monkeypatch):
    monkeypatch.setenv("JWC_CACHE", "off")
    analyse(FORMULA, simulate())
    assert 1 <= len(compiled) <= 4
    compiled.clear()
    analyse("y ~ x", simulate(rows=333), cov_type="robust", time="t")
    analyse("y ~ x * g + t", simulate(0.8, rows=5000), cluster="id", weights="t")
    assert not compiled


def test_the_next_bootstrap_of_like_size_compiles_nothing(compiled):
    jwc.fit(FORMULA, simulate()).bootstrap(3)
    compiled.clear()
    assert jwc.fit("y ~ x + t", simulate(0.8, seed=1, rows=900), time="t").bootstrap(4).converged.all()
    assert not compiled


def test_eager_calls_of_other_sizes_compile_nothing(compiled):
    jwc.WeibullCount(2.0, 1.5).pmf(np.arange(3))
    compiled.clear()
    for counts in (np.arange(5), np.arange(12).reshape(3, 4), 7):
        np.testing.assert_allclose(jwc.WeibullCount(3.0, 1.0).pmf(counts), stats.poisson.pmf(counts, 3), rtol=1e-5)
    assert not compiled


def test_the_next_process_compiles_nothing(folder, compiled):
    script = "import jwc, numpy; jwc.GammaCount(5.0, 2.0).pmf(numpy.arange(3))"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    both = [subprocess.Popen([sys.executable, "-c", script], env=environment) for _ in range(2)]
    assert [process.wait() for process in both] == [0, 0]
    as_in_a_new_process()
    assert not compiled
    assert jax.config.jax_compilation_cache_dir is None


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["cut", "flipped", "foreign", "sealed nonsense", "open folder", "open file"])
def test_a_faulty_entry_costs_a_compilation(folder, compiled, fault):
    as_in_a_new_process()
    for path in disk.entries():
        key, content = path.name.partition(".")[0], path.read_bytes()
        if fault == "cut":
            path.write_bytes(content[: len(content) // 2])
        elif fault == "flipped":
            path.write_bytes(content[:-999] + bytes([content[-999] ^ 1]) + content[-998:])
        elif fault == "foreign":
            disk.write("other", content[32:])
            path.with_name(path.name.replace(key, "other")).replace(path)
        elif fault == "sealed nonsense":
            disk.write(key, b"nonsense")
        else:
            (folder if fault == "open folder" else path).chmod(0o777)
    compiled.clear()
    as_in_a_new_process(3.0)
    assert compiled


@pytest.mark.slow
def test_a_cached_bootstrap_runs_in_a_process_that_has_compiled_nothing():
    script = "import jwc; print(jwc.fit('y ~ 1', {'y': [0, 1, 1, 2, 2, 3, 5]}, 'poisson').bootstrap(3).bse.item())"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    expected = jwc.fit("y ~ 1", {"y": [0, 1, 1, 2, 2, 3, 5]}, "poisson").bootstrap(3).bse.item()
    assert float(subprocess.check_output([sys.executable, "-c", script], env=environment)) == pytest.approx(expected)


def test_a_folder_that_cannot_be_written(folder):
    folder.write_text("a file stands in its place")
    as_in_a_new_process()
    assert folder.read_text() == "a file stands in its place"


def test_the_least_recently_used_entries_make_room(folder, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 2500)
    for age, key in enumerate("ab"):
        disk.write(key, bytes(1000))
        os.utime(next(folder.glob(key + ".*")), (age, age))
    assert disk.read("a")
    disk.write("c", bytes(1000))
    assert [key for key in "abc" if disk.read(key)] == ["a", "c"]


def test_an_own_law_is_not_kept(folder):
    for speed in (1.0, 2.0):
        compiling._loaded.clear()
        law = jwc.GapLaw(lambda t, speed=speed: -speed * jnp.asarray(t), name="mine")
        assert jwc.RenewalCount(1.0, law).pmf(1) == pytest.approx(stats.poisson.pmf(1, speed), rel=1e-5)


def test_the_command_line_shows_clears_and_avoids_the_cache(folder, tmp_path, capsys):
    simulate().to_csv(tmp_path / "data.csv")
    assert main(["fit", str(tmp_path / "data.csv"), FORMULA, "--no-cache"]) == 0
    assert not disk.entries()
    as_in_a_new_process()
    (folder / "notes.txt").write_text("not ours")
    assert disk.entries()
    assert main(["cache"]) == 0
    assert str(folder) in capsys.readouterr().out
    assert main(["cache", "clear"]) == 0
    assert [path.name for path in folder.iterdir()] == ["notes.txt"]


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_wait_is_explained_to_a_terminal(monkeypatch, capsys, terminal):
    monkeypatch.setattr(_progress, "_PATIENCE", 0)
    monkeypatch.setattr(_progress, "_is_terminal", lambda: terminal)
    with _progress.said_if_slow("Compiling."):
        time.sleep(0.3)
    assert ("Compiling." in capsys.readouterr().err) == terminal
