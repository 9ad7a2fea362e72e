import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jwc
from tests.data import FORMULA, fitted, simulate


@pytest.fixture
def file(tmp_path):
    simulate().to_csv(tmp_path / "data.csv", index=False)
    return tmp_path / "data.csv"


def test_fit_save_and_predict(run, file, tmp_path):
    data, fit = fitted("weibull")
    status, out, err = run(
        "fit", file, FORMULA, "--time", "t", "--json", "--bootstrap", 8, "--save", tmp_path / "m.json"
    )
    result = json.loads(out)
    assert (status, err) == (0, "")
    assert (result["family"], result["nobs"], result["converged"]) == ("weibull", 1500, True)
    assert result["params"] == pytest.approx(fit.params.to_dict())
    assert result["bootstrap"]["bse"] == pytest.approx(
        jwc.fit(FORMULA, pd.read_csv(file), time="t").bootstrap(8).bse.to_dict()
    )
    table = pd.read_csv(io.StringIO(run("predict", tmp_path / "m.json", file, "--keep", "id", "--interval")[1]))
    assert list(table) == ["id", "mean", "se", "lower", "upper"]
    np.testing.assert_allclose(table["mean"], fit.predict())
    out = run("predict", tmp_path / "m.json", file, "--which", "prob", "--max-count", 2, "--time", 2)[1]
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out)), fit.predict(data, "prob", counts=range(3), time=2))


def test_a_file_as_a_spreadsheet_saves_it(run, tmp_path):
    text = simulate().rename(columns=str.upper).to_csv(sep=";", decimal=",", index=False)
    (tmp_path / "data.csv").write_text("Survey of 2020\n\n" + text, encoding="utf-16")
    out = run("fit", tmp_path / "data.csv", FORMULA, "--time", "t", "--json", "--family", "negbin")[1]
    result = json.loads(out, parse_constant=pytest.fail)
    assert (result["boundary"], result["params"].pop("r")) == ("r = inf", None)
    assert result["params"] == pytest.approx(fitted("poisson")[1].params.to_dict())


def test_model_options_reach_the_fit(run, file, capsys):
    out = run(
        "fit", file, FORMULA, "--censored", 3, "--family", "poisson", "--offset", "x", "--cluster", "id", "--json"
    )[1]
    fit = jwc.fit(FORMULA, simulate(), "poisson", censored=3, offset="x", cluster="id")
    assert json.loads(out)["bse"] == pytest.approx(fit.bse.to_dict())


def test_compare(run, file):
    result = json.loads(run("compare", file, FORMULA, "--time", "t", "--json")[1])
    assert {row["family"] for row in result["families"][:2]} == {"weibull", "gamma"}
    assert "just Weibull" in result["verdict"]


@pytest.mark.parametrize(
    ("text", "formula", "message"),
    [
        ("y,x\n1,2\n-1,3\n", "y ~ x", "line 3 is -1"),
        ("y,x\n1,2\n2,3\n0,4\n1,oops\n3,5\n", "y ~ x", "oops"),
        ("y,x\n1,2\n", "y ~ z", "no column 'z'"),
        ("y,x\n1,2\n", "y ~ (x", "Bad syntax"),
        ("", "y ~ x", "empty"),
    ],
)
def test_mistakes_get_one_line_and_no_traceback(run, tmp_path, text, formula, message):
    (tmp_path / "bad.csv").write_text(text)
    status, out, err = run("fit", tmp_path / "bad.csv", formula)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err


def test_other_exit_statuses(run, file, tmp_path):
    assert run("fit", tmp_path / "none.csv", "y ~ 1")[0] == 1
    assert "that is the data file" in run("fit", file, "y ~ 1", "--save", file)[2]
    (tmp_path / "apart.csv").write_text("y,d\n0,1\n0,1\n1,0\n3,0\n")
    status, out, err = run("fit", tmp_path / "apart.csv", "y ~ .", "--family", "poisson")
    assert (status, "Converged: NO" in " ".join(out.split()), "warning" in err) == (3, True, True)
    with pytest.raises(SystemExit, match="2"):
        run("fit", file, "y ~ 1", "--bootstrap", "-3")


def test_users_text_stays_text_in_csv(run, tmp_path):
    simulate().assign(name="=1+1").to_csv(tmp_path / "data.csv", index=False)
    run("fit", tmp_path / "data.csv", FORMULA, "--family", "poisson", "--save", tmp_path / "m.json")
    out = run("predict", tmp_path / "m.json", tmp_path / "data.csv", "--keep", "name")[1]
    assert pd.read_csv(io.StringIO(out))["name"][0] == "'=1+1"


def test_a_real_process_reads_standard_input(file):
    command = [sys.executable, "-m", "jwc"]
    assert subprocess.check_output([*command, "--version"], text=True) == f"jwc {jwc.__version__}\n"
    out = subprocess.check_output(
        [*command, "fit", "-", FORMULA, "--family", "poisson", "--time", "t"], input=file.read_bytes()
    )
    assert out.decode().strip() == str(fitted("poisson")[1].summary())


def test_demo(run):
    status, out, _ = run("demo", "--bootstrap", 32)
    assert status == 0
    # The paper's Poisson log-likelihood and shape, and the Poisson's expected childless women.
    assert all(figure in out for figure in ("-2186.776", "1.1161", f"{1243 * np.exp(-2963 / 1243):.1f}"))


def test_the_flags_of_the_model_reach_the_fit(run, file, capsys):
    flags = "--stationary --time t --absorb g --fixed shape=2 --weights t --weight-type sampling --max-count 15"
    status, out, _ = run("fit", file, "y ~ x", *flags.split(), "--cluster", "id", "--cluster", "x", "--json")
    options = {"stationary": True, "time": "t", "absorb": "g", "fixed": {"shape": 2}, "weights": "t", "max_count": 15}
    fit = jwc.fit("y ~ x", pd.read_csv(file), **options, weight_type="sampling", cluster=["id", "x"])
    result = json.loads(out)
    assert status == 0
    assert (result["params"]["x"], result["bse"]["x"]) == pytest.approx((fit.params["x"], fit.bse["x"]))
    with pytest.raises(SystemExit):
        run("fit", file, FORMULA, "--exposure", "t")
    assert "use --time, with --stationary" in capsys.readouterr().err


def test_hypotheses_and_ratios(run, file, tmp_path):
    run("fit", file, "y ~ x", "--save", tmp_path / "small.json")
    status, out, _ = run("fit", file, FORMULA, "--wald", "g", "--lr-test", tmp_path / "small.json", "--ratios")
    fit = jwc.fit(FORMULA, pd.read_csv(file))
    assert status == 0
    out = " ".join(out.split())  # where lines break depends on the length of the path
    assert str(fit.wald_test("g")) in out
    assert f"{2 * (fit.llf - jwc.load(tmp_path / 'small.json').llf):.2f} on 2" in out
