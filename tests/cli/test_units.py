"""Ages, sequences, logs of events, random effects and latent classes, against the same calls in Python."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import jwc
from tests.cli.samples import MIXED, UNTIL, fitted, log, sites, weeks

OF_LOG = "date ~ channel", "--groups", "customer", "--time-unit", "W", "--dropout", "mbg"


@pytest.fixture
def write(tmp_path):
    def write(frame, name="data.csv"):
        frame.to_csv(tmp_path / name, index=False)
        return tmp_path / name

    return write


@pytest.fixture
def saved(tmp_path):
    def saved(kind):
        fitted(kind).save(tmp_path / "model.json")
        return tmp_path / "model.json"

    return saved


@pytest.fixture
def described(run):
    def described(*arguments):
        status, out, err = run(*arguments, "--json")
        assert status == 0, err
        return json.loads(out)

    return described


@pytest.fixture
def predict(run):
    def predict(*arguments):
        status, out, err = run("predict", *arguments)
        assert status == 0, err
        return pd.read_csv(io.StringIO(out), dtype=dict.fromkeys(["customer", "machine", "site"], str))

    return predict


def _assert_by_unit(table, expected):
    expected = pd.DataFrame(expected).rename(columns=str)
    assert list(table) == [expected.index.name, *expected] and len(table) == len(expected)
    np.testing.assert_allclose(table.set_index(expected.index.name).loc[expected.index], expected, 1e-6, 1e-9)


@pytest.mark.parametrize("form", ["csv", "day first", "xlsx", "parquet", "dta"])
def test_a_log_has_its_dates_in_any_format(described, tmp_path, form):
    data, path, until = log(), tmp_path / f"log.{form}", "last" if form in ("parquet", "dta") else UNTIL
    if form == "day first":
        data.to_csv(path, index=False, date_format="%d/%m/%Y")
        until = "30/09/2024"
    elif form == "dta":
        data.to_stata(path, convert_dates={"date": "td", "last": "tc"}, write_index=False)
    else:
        getattr(data, "to_excel" if form == "xlsx" else f"to_{form}")(path, index=False)
    result = described("fit", path, *OF_LOG, "--until", until)
    assert result["family"] == "weibull" and result["llf"] == pytest.approx(fitted("events").llf)
    assert result["params"] == pytest.approx(fitted("events").params.to_dict(), rel=1e-4)
    assert "shares" not in result and "random_effects" not in result


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_log_ends_in_the_time_zone_of_its_events(described, tmp_path, form):
    data = log().assign(date=lambda x: x["date"].dt.tz_localize("Etc/GMT+8"))
    getattr(data, f"to_{form}")(tmp_path / "log", index=False)
    for until in (UNTIL, f"{UNTIL}T08:00Z"):
        assert described("fit", tmp_path / "log", *OF_LOG, "--until", until)["llf"] == pytest.approx(
            fitted("events").llf
        )


def test_a_log_of_numbers_is_saved_and_forecast(described, predict, write, tmp_path):
    data = log().assign(date=lambda x: (x["date"] - pd.Timestamp(UNTIL)).dt.days / 7)
    options = "--groups", "customer", "--dropout", "mbg", "--until", 0, "--save", tmp_path / "m.json"
    assert described("fit", write(data), "date ~ channel", *options)["llf"] == pytest.approx(fitted("events").llf)
    table = predict(tmp_path / "m.json", write(data), "--time", 52).set_index("customer")
    np.testing.assert_allclose(table["mean"], fitted("events").forecast(time=52)[table.index], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("terms", "options"), [("1", {"classes": 2, "shared": "shape"}), ("(1 | town)", {})])
@pytest.mark.usefixtures("few_starts")
def test_a_log_takes_classes_and_random_effects(described, predict, write, tmp_path, terms, options):
    data, model = log().assign(town=lambda x: "T" + x["customer"].str[-1]), tmp_path / "m.json"
    fit = jwc.fit_events(f"date ~ {terms}", data, "weibull", groups="customer", until=UNTIL, time_unit="W", **options)
    flags = [own for name, value in options.items() for own in (f"--{name}", value)]
    result = described("fit", write(data), f"date ~ {terms}", *OF_LOG[1:5], "--until", UNTIL, "--save", model, *flags)
    assert result["llf"] == pytest.approx(fit.llf)
    table = predict(model, write(data), "--time", 4).set_index("customer")
    np.testing.assert_allclose(table["mean"], fit.forecast(time=4)[table.index], 1e-4)


def test_every_unit_of_a_log_is_forecast(predict, write, saved):
    fit, given = fitted("events"), (saved("events"), write(log()))
    table = predict(*given, "--time", 52, "--keep", "channel")
    assert {"01", "1"} < set(table["customer"])
    assert table.pop("channel").tolist() == log().groupby("customer")["channel"].first()[table["customer"]].tolist()
    _assert_by_unit(table, fit.forecast(time=52))
    _assert_by_unit(predict(*given, "--which", "posterior"), fit.posterior())
    _assert_by_unit(predict(*given, "--which", "loglike"), fit.loglikeobs())
    _assert_by_unit(
        predict(*given, "--time", 4, "--until", "2024-06-30", "--which", "prob", "--max-count", 1),
        fit.forecast(None, "prob", history=log(), time=4, until="2024-06-30", counts=range(2)),
    )
    new = pd.DataFrame({"customer": ["1", "new"], "channel": "web", "weeks": [3, 9]})
    table = predict(given[0], write(new, "new.csv"), "--history", given[1], "--time", "weeks")
    np.testing.assert_allclose(table["mean"], fit.forecast(new, time="weeks"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--until", UNTIL, "--time", "last"), "--time does not apply to a log of events (--until): its events have"),
        (("--until", UNTIL, "--absorb", "channel"), "--absorb does not apply"),
        (("--until", UNTIL, "--method", "series"), "--method does not apply"),
        (("--until", "01/02/2024"), "--until 01/02/2024 is an ambiguous date"),
        (("--until", "lasts"), "'lasts'"),
        ((), "--dropout is for a log of events"),
    ],
)
def test_a_log_refuses_what_does_not_apply(run, write, options, words):
    status, out, err = run("fit", write(log()), *OF_LOG, *options)
    assert (status, out) == (1, "") and words in err


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [
        ("events", (), "needs --time"),
        ("events", ("--time", 1, "--age", 1), "takes no --age"),
        ("events", ("--time", 1, "--interval"), "--which count"),
        ("events", ("--time", "last"), "the log as --history"),
        ("events", ("--time", 1, "--keep", "date"), "one value for each unit"),
        ("events", ("--which", "posterior", "--time", 1), "reads FILE as the history"),
        ("classes", ("--until", UNTIL), "this one is of counts"),
        ("mixed", ("--which", "posterior"), "jwc fit --json"),
    ],
)
def test_predict_refuses_what_does_not_apply(run, write, saved, kind, options, words):
    status, out, err = run("predict", saved(kind), write(log()), *options)
    assert (status, out) == (1, "") and words in err


def test_ages(described, predict, write, saved):
    fit, data = fitted("aged"), sites()
    assert described("fit", write(data), "y ~ x", "--age", "waited")["params"] == pytest.approx(fit.params.to_dict())
    np.testing.assert_allclose(predict(saved("aged"), write(data))["mean"], fit.predict())
    for age in (0, 2.5):
        table = predict(saved("aged"), write(data[["x"]]), "--age", age)
        np.testing.assert_allclose(table["mean"], fit.predict(data, age=age))


@pytest.mark.slow
def test_sequences(described, predict, write, saved):
    fit, data, model = fitted("sequence"), weeks(), saved("sequence")
    options = "--groups", "machine", "--window-start", "week", "--time-unit", "W"
    assert described("fit", write(data), "y ~ x", *options)["params"] == pytest.approx(fit.params.to_dict())
    np.testing.assert_allclose(predict(model, write(data[["x"]]))["mean"], fit.predict(data[["x"]]))
    _assert_by_unit(predict(model, write(data), "--which", "posterior"), fit.posterior())


@pytest.mark.slow
def test_new_windows_take_their_places_in_a_sequence(predict, write, saved):
    fit, data, model = fitted("sequence"), weeks(), saved("sequence")
    np.testing.assert_allclose(predict(model, write(data[:4]))["mean"], fit.predict(data[:4]))
    new = pd.DataFrame({"machine": ["03", "3"], "x": 0.5, "week": pd.Timestamp("2024-02-05")})
    for rows in (new, new.drop(columns="week")):
        table = predict(model, write(rows, "new.csv"), "--history", write(data))
        np.testing.assert_allclose(table["mean"], fit.forecast(rows))


def test_random_effects_keep_the_text_of_their_labels(described, predict, write, saved):
    fit, data, model = fitted("mixed"), sites(), saved("mixed")
    result = described("fit", write(data), MIXED, "--family", "poisson", "--nodes", 1)
    assert result["llf"] == pytest.approx(fit.llf)
    modes = pd.DataFrame(result["random_effects"]["site"])
    pd.testing.assert_frame_equal(modes.sort_index(), fit.random_effects["site"].rename_axis(None), atol=1e-5)
    np.testing.assert_allclose(predict(model, write(data[["x"]]))["mean"], fit.predict())
    assert predict(model, write(data), "--which", "loglike")["loglike"].sum() == pytest.approx(fit.llf)
    for label in ("1.1", "1.10"):
        new = pd.DataFrame({"site": [label], "x": 1.0})
        table = predict(model, write(new, "new.csv"), "--history", write(data), "--which", "quantile", "--q", 0.9)
        assert table.to_numpy().tolist() == fit.forecast(new, "quantile", q=[0.9]).to_numpy().tolist()


def test_classes(described, predict, write, saved):
    fit, data, options = fitted("classes"), sites(), ("--family", "poisson", "--groups", "site", "--shared", "x")
    result = described("fit", write(data), "y ~ x", *options, "--classes", 2, "--membership", "~ 1")
    assert result["shares"] == pytest.approx(fit.shares.to_dict(), rel=1e-4)
    assert result["params"] == pytest.approx(fit.params.to_dict(), rel=1e-4, abs=1e-6)
    _assert_by_unit(predict(saved("classes"), write(data), "--which", "posterior"), fit.posterior())
    table = predict(saved("classes"), write(data[9:10], "new.csv"), "--history", write(data))
    np.testing.assert_allclose(table["mean"], fit.forecast(data[9:10]))
    found = described("compare", write(data), "y ~ x", *options, "--classes", 1, "--classes", 2)["families"]
    assert [own["llf"] for own in found] == pytest.approx([fit.llf, jwc.fit("y ~ x", data, "poisson").llf])


def test_the_classes_of_single_rows_line_up_with_the_file(predict, write, tmp_path):
    data = sites().assign(x=lambda rows: rows["x"].mask(rows.index == 2))
    fit = jwc.fit("y ~ x", data, "poisson", classes=2)
    fit.save(tmp_path / "m.json")
    table = predict(tmp_path / "m.json", write(data), "--which", "posterior", "--keep", "site")
    assert table.pop("site").tolist() == data["site"].tolist()
    np.testing.assert_allclose(table, fit.posterior().reindex(data.index))


def test_a_model_for_each_group_is_a_row(run, write):
    data = pd.DataFrame({"shop": np.repeat(["=a", "b", "c"], 4), "y": [1, 2, 3, 6, 0, 0, 0, 0, 1, 1, 0, 2]})
    status, out, err = run("fit", write(data), "y ~ 1", "--family", "poisson", "--by", "shop")
    table = pd.read_csv(io.StringIO(out), index_col="shop")
    assert status == 3 and "1 have no fit" in err and list(table.index) == ["'=a", "b", "c"]
    np.testing.assert_allclose(table["Intercept"], [np.log(3), np.nan, 0], atol=1e-8)
    np.testing.assert_allclose(table["se:Intercept"], [12**-0.5, np.nan, 0.5], rtol=1e-6)
    groups = json.loads(run("fit", write(data), "y ~ 1", "--family", "poisson", "--by", "shop", "--json")[1])["groups"]
    assert groups[1]["group"] == {"shop": "b"} and "are zero" in groups[1]["reason"] and groups[1]["llf"] is None
    assert "--save is for one model" in run("fit", write(data), "y ~ 1", "--by", "shop", "--save", "m.json")[2]
