"""Columns of labels keep their text, and a saved model fixes how each column is read.

A Poisson model with one mean for each level predicts that level's mean count, which is the reference here.
"""

import io
import json
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jwc
from jwc._cli import main

readstat = pytest.importorskip("pyreadstat")
pytest.importorskip("openpyxl")
pytest.importorskip("pyarrow")

UNIT = np.repeat(np.arange(4), 30)
Y = np.random.default_rng(0).poisson(np.array([1, 3, 6, 10])[UNIT])
MEANS = pd.Series(Y).groupby(UNIT).transform("mean").to_numpy()
FORMATS = ["csv", "xlsx", "dta", "sav", "parquet"]
CODES = {
    "versions": ["1.1", "1.10", "1.2", "1.20"],
    "long": [str(10**19 + i) for i in range(4)],
    "zeros": ["01", "1", "1e3", "1000"],
    "mixed": ["1", "2", "3", "3b"],
    "words": ["7", "-", "TRUE", "b"],
}


def table(codes):
    return pd.DataFrame({"y": Y, "g": np.array(codes, object)[UNIT]}).infer_objects()


@pytest.fixture
def write(tmp_path):
    def write(frame, kind="csv", name="data", labels=None):
        path = tmp_path / f"{name}.{kind}"
        if kind in ("dta", "sav"):
            getattr(readstat, f"write_{kind}")(frame, path, variable_value_labels=labels and {"g": labels})
        else:
            getattr(frame, {"xlsx": "to_excel"}.get(kind, f"to_{kind}"))(path, index=False)
        return path

    return write


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        found = main(list(map(str, arguments)))
        out, err = capsys.readouterr()
        assert found == status, err
        return err if status else out

    return run


@pytest.fixture
def fit(run, tmp_path):
    def fit(path, formula, *flags, family="poisson"):
        return json.loads(run("fit", path, formula, *flags, "--family", family, "--json", "--save", tmp_path / "m"))

    return fit


@pytest.fixture
def predict(run, tmp_path):
    def predict(path, *flags):
        text = io.StringIO(run("predict", tmp_path / "m", path, *flags))
        return pd.read_csv(text, dtype={"g": str}, skip_blank_lines=False)

    return predict


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("codes", CODES.values(), ids=CODES)
@pytest.mark.parametrize("model", [["y ~ C(g)"], ["y ~ 1", "--absorb", "g"], ["y ~ g", "--factor", "g"]], ids=" ".join)
def test_codes_stay_apart_and_any_subset_is_predicted(write, fit, predict, kind, codes, model):
    data = table(codes)
    assert fit(write(data, kind), *model)["llf"] == pytest.approx(stats.poisson.logpmf(Y, MEANS).sum())
    for unit in (0, 1, 2):
        rows = np.flatnonzero(unit == UNIT)[:2]
        assert predict(write(data.iloc[rows], kind))["mean"].tolist() == pytest.approx(MEANS[rows])


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_long_integers_beside_a_missing_one(write, fit, predict, kind):
    data = table([2**60 + i for i in range(4)]).astype("Int64")
    gap = pd.concat([data, pd.DataFrame({"y": [1], "g": [None]}, dtype="Int64")], ignore_index=True)
    for rows in (data, gap):
        fit(write(rows, kind), "y ~ C(g)")
        np.testing.assert_allclose(predict(write(gap, kind))["mean"], [*MEANS, np.nan], rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "flags", "family"),
    [
        ("y ~ 1", ["--cluster", "g"], "poisson"),
        ("y ~ . - g", ["--cluster", "g"], "poisson"),
        ("y ~ 1", ["--groups", "g"], "negbin"),
        ("y ~ 1", ["--shape", "~ C(`g`)"], "gamma"),
    ],
)
def test_codes_act_as_words_do(write, fit, formula, flags, family):
    words, codes = (fit(write(table(x)), formula, *flags, family=family) for x in (list("abcd"), CODES["versions"]))
    assert [codes["llf"], *codes["bse"].values()] == pytest.approx([words["llf"], *words["bse"].values()])


def test_pairs(write, fit):
    pair = np.arange(len(Y)) // 2
    words, codes = (
        fit(write(pd.DataFrame({"y": Y, "g": [f"{start}{i:02}" for i in pair]})), "y ~ 1", "--pairs", "g")
        for start in ("p", "1" * 18)
    )
    assert codes["llf"] == pytest.approx(words["llf"])


@pytest.mark.parametrize(
    ("codes", "term", "levels"),
    [
        (["10", "9", "-1", "2"], "C(g)", ["2", "9", "10"]),
        (["10", "9.5", "1", "2"], "C(g)", ["2.0", "9.5", "10.0"]),
        (["0.50", "1.00", "0.25", "10.00"], "C(g)", ["0.5", "1.0", "10.0"]),
        (["010", "09", "01", "100"], "C(g)", ["09", "010", "100"]),
        (["10", "09", "01", "02"], "C(g, Treatment(2))", ["1", "9", "10"]),
        (CODES["versions"], "C(g, Treatment('1.10'))", ["1.1", "1.2", "1.20"]),
    ],
)
def test_numerals_keep_their_numeric_order(write, fit, codes, term, levels):
    assert list(fit(write(table(codes)), f"y ~ {term}")["params"])[1:] == [f"{term}[T.{level}]" for level in levels]


def test_a_column_that_is_both_a_label_and_a_number(write, fit, run):
    for formula in ("y ~ g", "y ~ ."):
        params = fit(write(table(["01", "02", "03", "04"])), formula, "--cluster", "g")["params"]
        assert list(params) == ["Intercept", "g"]
    error = run("fit", write(table(CODES["versions"])), "y ~ g", "--cluster", "g", status=1)
    assert "line 32, column 'g': '1.10' and '1.1' are two labels but one value" in error


def test_a_model_with_numbers_for_levels_reads_numbers(write, predict, tmp_path, capsys):
    jwc.fit("y ~ C(g)", table([1, 2, 3, 4]), "poisson").save(tmp_path / "m")
    path = write(table(["01", "2.0", "3", "4"]))
    assert predict(path, "--factor", "g")["mean"].tolist() == pytest.approx(MEANS)
    main(["predict", str(tmp_path / "m"), str(path)])
    assert "'01' is read as 1" in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["dta", "sav"])
@pytest.mark.parametrize(
    ("labels", "model"),
    [
        ({1: "other", 2: "farm", 3: "other", 4: "shop"}, ["y ~ g"]),
        ({1: "other", 2: "farm", 3: "other", 4: "shop"}, ["y ~ 1", "--absorb", "g"]),
        ({1: "1", 2: "two", 3: "three", 4: "1"}, ["y ~ g"]),
        ({1: "none", 4: "many"}, ["y ~ C(g)"]),
        ({1: "none", 4: "many"}, ["y ~ 1", "--absorb", "g"]),
        ({1: "none", 4: "many"}, ["y ~ poly(g, 3)"]),
        ({1: "2", 4: "many"}, ["y ~ g", "--factor", "g"]),
        ({1: "1", 2: "2", 3: "3", 4: "4 or more"}, ["y ~ C(g)"]),
        ({1: "a", 2: "2", 3: "c", 4: "a"}, ["y ~ I(g == 'a (1)') + I(g == '2') + I(g == 'c')"]),
    ],
)
def test_any_subset_of_a_labelled_file(write, fit, predict, kind, labels, model):
    data = table([1, 2, 3, 4])
    fit(write(data, kind, labels=labels), *model)
    for row in range(0, len(Y), 30):
        assert predict(write(data[row : row + 1], kind, labels=labels))["mean"][0] == pytest.approx(MEANS[row])


def test_a_new_code_does_not_pass_for_one_with_its_label(write, fit, run, tmp_path):
    data, labels = table([1, 2, 3, 4]), {1: "other", 2: "farm", 3: "shop", 4: "other"}
    fit(write(data[UNIT < 3], "dta", labels=labels), "y ~ g")
    assert "unseen level 'other (4)'" in run(
        "predict", tmp_path / "m", write(data[UNIT == 3], "dta", labels=labels), status=1
    )


@pytest.mark.parametrize(
    ("codes", "flags"),
    [
        (["ZA", "NA", "US", "FR"], ["--factor", "g"]),
        (["13 Jan 2024", "1 Feb 2024", "2 Feb 2024", "3 Feb 2024"], []),
    ],
)
def test_one_row_is_read_as_the_whole_file_was(write, fit, predict, codes, flags):
    fit(write(table(codes)), "y ~ C(g)", *flags)
    assert predict(write(table(codes)[30:31]))["mean"][0] == pytest.approx(MEANS[30])


@pytest.mark.parametrize("kind", FORMATS)
def test_kept_columns_are_copied_as_written(write, fit, predict, kind):
    codes = ["-1.10", "007", "1e3", "2"]
    fit(write(table(codes)), "y ~ g")
    assert predict(write(table(codes), kind), "--keep", "g")["g"].tolist() == table(codes)["g"].tolist()


def test_columns_are_kept_from_standard_input(write, fit, predict, monkeypatch):
    path = write(table(CODES["versions"]))
    fit(path, "y ~ C(g)")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes())))
    assert predict("-", "--keep", "g")["g"].tolist() == table(CODES["versions"])["g"].tolist()


@pytest.mark.parametrize(
    ("past", "new", "labels"),
    [
        (["1.1", "1.2", "1.3", "1.4"], ["1.1", "1.10"], None),
        (["1.10", "1.2", "1.3", "1.4"], ["1.10", "1.1"], None),
        (["1", "2", "3", "4"], ["1.0", "01"], None),
        ([1, 2, 3, 4], [1, 5], {1: "a", 2: "b", 3: "c", 4: "d", 5: "a"}),
        ([1, 2, 3, 4], [1, 5], {1: "a", 5: "e"}),
    ],
)
def test_a_history_belongs_to_its_own_groups(write, fit, predict, past, new, labels):
    kind = "dta" if labels else "csv"
    history = write(table(past), kind, "past", labels)
    params = fit(history, "y ~ 1", "--groups", "g", family="negbin")["params"]
    mean, r = np.exp(params["Intercept"]), params["r"]
    found = predict(write(pd.DataFrame({"g": new, "z": 0}), kind, labels=labels), "--history", history)["mean"]
    # The gamma frailty's posterior mean for the first group, and the population's mean for a new one.
    assert found.tolist() == pytest.approx([mean * (r + Y[:30].sum()) / (r + 30 * mean), mean])
