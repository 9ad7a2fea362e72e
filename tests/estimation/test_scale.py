"""Many rows, rows on disk, several devices and several processes, each against the plain result."""

import json
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
import statsmodels.api as sm

import jwc
from jwc._programs.compiling import run_compiled
from tests.data import FORMULA, assert_same_fit, design, fitted, simulate


def test_many_rows_start_from_a_sample_and_end_at_the_same_optimum():
    data = simulate(rows=120_000)
    data["rare"] = data.index == data["y"].idxmax()
    X = np.column_stack([design(data)[:, :3], data["rare"]])
    for columns in (design(data), X):
        fit, peer = jwc.fit_arrays(data["y"], columns, "poisson"), sm.Poisson(data["y"], columns).fit(disp=0)
        np.testing.assert_allclose([fit.params, fit.bse], [peer.params, peer.bse], rtol=1e-5)


def test_a_parquet_data_set_in_batches(tmp_path, capsys):
    data = simulate().sort_values("g").assign(w=2.0)
    data.iloc[3, 0] = np.nan
    for number, start in enumerate(range(0, 1500, 600)):
        data[start : start + 600].to_parquet(tmp_path / f"part{number}.parquet")
    formula, options = "y ~ scale(x) + g", {"time": "t", "weights": "w", "cov_type": "robust"}
    streamed, whole = (
        jwc.fit(formula, tmp_path, batch_rows=250, progress=True, **options),
        jwc.fit(formula, data, **options),
    )
    assert "Pass 2" in capsys.readouterr().err
    assert_same_fit(streamed, whole)
    assert (streamed.nobs, streamed.n_dropped) == (2998, 1)
    np.testing.assert_allclose(streamed.predict(data[:3]), whole.predict(data[:3]), rtol=1e-6)
    with pytest.raises(ValueError, match="needs the fit's own rows"):
        streamed.residuals()
    assert_same_fit(jwc.fit(formula, tmp_path, **options), whole)


@pytest.mark.parametrize("cluster", [None, "id"])
def test_the_bootstrap_from_disk_is_that_in_memory(tmp_path, cluster):
    data = simulate()
    data.to_parquet(tmp_path / "rows.parquet")
    streamed = jwc.fit(FORMULA, tmp_path, batch_rows=333, cluster=cluster)
    whole = jwc.fit(FORMULA, data, cluster=cluster)
    assert_same_fit(streamed, whole)
    boot, expected = streamed.bootstrap(5, seed=3), whole.bootstrap(5, seed=3, method="poisson")
    np.testing.assert_allclose(boot.params, expected.params, rtol=1e-6)
    weights = np.asarray(expected.weights(4))
    assert (weights.mean(), weights.var()) == pytest.approx((1, 1), abs=0.25)
    assert (np.ptp(weights.reshape(-1, 5), axis=1) == 0).all() == (cluster is not None)
    np.testing.assert_allclose(boot.params.loc[4], jwc.fit(FORMULA, data, weights=weights).params, rtol=1e-5)


def test_a_memory_map_in_batches(tmp_path):
    data, whole = fitted("weibull")
    np.save(tmp_path / "X.npy", design(data))
    X, y = np.load(tmp_path / "X.npy", mmap_mode="r"), data["y"].to_numpy(copy=True)
    assert_same_fit(jwc.fit_arrays(y, X, time=data["t"].to_numpy(), batch_rows=400), whole)
    y[1234] = -2
    with pytest.raises(ValueError, match="row 1234"):
        jwc.fit_arrays(y, X, batch_rows=400)


def test_rows_and_replicates_on_several_devices():
    data = simulate(rows=7000)
    assert len(jax.devices()) > 1
    alone, shared = jwc.fit(FORMULA, data, cov_type="robust"), jwc.fit(FORMULA, data, cov_type="robust", devices="all")
    assert_same_fit(shared, alone)
    fit = fitted("poisson")[1]
    np.testing.assert_allclose(fit.bootstrap(21, devices=jax.devices()).params, fit.bootstrap(21).params, rtol=1e-7)


WORKER = """
import json, sys, jax, jwc, pandas as pd
port, me, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
address = f"127.0.0.1:{port}"
jax.distributed.initialize(address, 2, me, coordinator_bind_address=address, initialization_timeout=120)
rows = pd.read_parquet(f"{folder}/part{me}.parquet")
fit = jwc.fit("y ~ x + g", rows, time="t", cov_type="robust", distributed=True)
messages = []
for faulty in (rows.assign(y=rows["y"] - 100 * me), f"{folder}/part{7 * me}.parquet"):
    try:
        jwc.fit("y ~ x + g", faulty, distributed=True)
    except (ValueError, OSError) as error:
        messages.append(str(error))
# Only one of them is told to read in batches.
mixed = jwc.fit("y ~ x + g", f"{folder}/part{me}.parquet", cluster="id", distributed=True, batch_rows=200 * me or None)
found = [fit.params, fit.bse, mixed.bse, fit.bootstrap(3).params.loc[2], mixed.bootstrap(3).params.loc[2]]
print(json.dumps([[values.tolist() for values in found], fit.nobs, messages]))
"""


@pytest.mark.slow
def test_two_processes_each_with_its_own_rows(tmp_path):
    data = simulate().sort_values("g")
    data[:600].to_parquet(tmp_path / "part0.parquet")  # neither part has every level of g
    data[600:].to_parquet(tmp_path / "part1.parquet")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, str(port), str(me), tmp_path], stdout=subprocess.PIPE, text=True
        )
        for me in (0, 1)
    ]
    try:
        outputs = [worker.communicate(timeout=240)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    whole = jwc.fit(FORMULA, data, time="t", cov_type="robust")
    clustered = jwc.fit(FORMULA, data, cluster="id")
    replicates = [fit.bootstrap(3, method="poisson").params.loc[2] for fit in (whole, clustered)]
    for output in outputs:
        found, nobs, messages = json.loads(output.splitlines()[-1])
        np.testing.assert_allclose(found, [whole.params, whole.bse, clustered.bse, *replicates], rtol=1e-5)
        assert nobs == 1500
        assert "must be a whole number" in messages[0]
        assert "part7" in messages[1]


@pytest.mark.slow
def test_devices_take_the_chunks_of_absorbed_and_streamed_fits(tmp_path, monkeypatch):
    data, seen = simulate(), set()
    data.to_parquet(tmp_path / "rows.parquet")

    def watched(*arguments):
        seen.add(jax.default_device.value)
        return run_compiled(*arguments)

    monkeypatch.setattr("jwc._estimation.passes.programs.run_compiled", watched)
    for formula, source, options in ("y ~ x", data, {"absorb": "g"}), (FORMULA, tmp_path, {"batch_rows": 400}):
        plain = jwc.fit(formula, source, **options)
        seen.clear()
        assert_same_fit(jwc.fit(formula, source, devices="all", **options), plain)
        assert seen >= set(jax.local_devices())
