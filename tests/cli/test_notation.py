"""A saved model reads new files as it read its own, where they leave the notation open."""

import io

import numpy as np
import pandas as pd
import pytest

import jwc

COUNTS = [1, 0, 3, 2, 5, 4]


@pytest.fixture
def predicted(run, tmp_path):
    def predicted(fitted, new, formula, *options):
        (tmp_path / "old.csv").write_text(fitted)
        (tmp_path / "new.csv").write_text(new)
        model = tmp_path / "model.json"
        assert run("fit", tmp_path / "old.csv", formula, "--family", "poisson", "--save", model, *options)[0] == 0
        status, out, err = run("predict", model, tmp_path / "new.csv")
        assert status == 0, err
        return pd.read_csv(io.StringIO(out))["mean"].item(), jwc.load(model)

    return predicted


def table(values, delimiter=";"):
    return "".join(f"{y}{delimiter}{x}\n" for y, x in zip(["y", *COUNTS], ["x", *values], strict=True))


@pytest.mark.parametrize(
    ("fitted", "options", "new", "meant"),
    [
        (table(["1.100,5", "900", "1.300", "1.250", "1.500", "1.400"]), (), "x\n1.200\n", 1200),
        (table(["1.100", "900", "1.300", "1.250", "1.500", "1.400"]), ("--decimal", ","), "y;x\n1;1.200\n", 1200),
        (table(["1,1", "0,9", "1,3", "1,25", "1,5", "1,4"], "\t"), (), "y\tx\n1\t1,200\n", 1.2),
        (table(["1.1", "0.9", "1.3", "1.25", "1.5", "1.4"]), (), "y;x\n1;1.200\n", 1.2),
        # These new files speak for themselves.
        (table(["1,1", "0,9", "1,3", "1,25", "1,5", "1,4"]), (), "x\n1.25\n", 1.25),
        (table(["1,1", "0,9", "1,3", "1,25", "1,5", "1,4"]), (), "y,x\n1,1.200\n", 1.2),
    ],
)
def test_the_decimal_mark(predicted, fitted, options, new, meant):
    mean, model = predicted(fitted, new, "y ~ x", *options)
    assert mean == pytest.approx(np.exp(model.params @ [1, meant]))


@pytest.mark.parametrize(("dates", "mean"), [(["01/02/2024", "13/02/2024"], 3), (["02/13/2024", "01/02/2024"], 2)])
def test_the_order_of_day_and_month(predicted, dates, mean):
    assert predicted(table(3 * dates), "x\n01/02/2024\n", "y ~ C(x)")[0] == pytest.approx(mean)


def test_offsets_that_change_keep_days_adjacent(run, tmp_path):
    days = pd.date_range("2024-10-24", periods=6, tz="Europe/Berlin")
    pd.DataFrame({"id": 1, "day": days, "y": COUNTS}).to_csv(tmp_path / "days.csv", index=False)
    pd.DataFrame({"id": 1, "day": days + pd.DateOffset(days=156), "y": COUNTS}).to_csv(tmp_path / "b.csv", index=False)
    options = "y ~ 1", "--family", "poisson", "--groups", "id", "--window-start", "day", "--time-unit", "D"
    autumn, spring = (run("fit", tmp_path / name, *options) for name in ("days.csv", "b.csv"))
    assert autumn == spring and spring[0] == 0
