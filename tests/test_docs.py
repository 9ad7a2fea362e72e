"""The examples in the docs and in examples/ run as typed."""

import doctest
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jwc

ROOT = Path(__file__).parents[1]
# A block that needs a cluster or a large file is fenced as `py`.
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(BLOCK.findall(page.read_text("utf-8"))), str(page), "exec"), names)
    assert all(value.converged for value in names.values() if isinstance(value, jwc.Fit))


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    names = [*jwc.__all__, *jwc.plots.__all__, *dir(jwc.Fit), *dir(jwc.Bootstrap), *dir(jwc.Poisson)]
    assert [name for name in names if not name.startswith("_") and not re.search(rf"\b{name}\b", text)] == []


@pytest.mark.parametrize("name", [name for name in jwc.__all__ if ">>>" in (getattr(jwc, name).__doc__ or "")])
def test_docstring_examples(name):
    import jax

    names = {own: getattr(jwc, own) for own in jwc.__all__} | {"jax": jax, "np": np}
    (example,) = doctest.DocTestFinder(recurse=False).find(names[name], globs=names)
    assert doctest.DocTestRunner().run(example) == (0, len(example.examples))


@pytest.mark.slow
def test_the_network_scores_better_with_a_weibull_output():
    from examples import network

    scores = network.main()
    assert scores["Weibull"] < scores["Poisson"] - 0.05


@pytest.mark.slow
def test_the_customers_network_comes_nearer_to_the_truth_than_the_linear_fit():
    from examples import customers

    scores = customers.main()
    assert scores["network"] - scores["truth"] < (scores["linear"] - scores["truth"]) / 3


@pytest.mark.slow
def test_the_hierarchical_model_recovers_its_shape():
    from examples import hierarchical

    draws = hierarchical.main()["concentration"]
    assert abs(draws.mean() - 1.6) < 3 * draws.std() < 0.3


def test_the_football_example_finds_the_stronger_team(tmp_path, capsys):
    from examples import football

    rng = np.random.default_rng(0)
    teams = np.array([rng.permutation(4)[:2] for _ in range(500)])
    goals = rng.poisson(np.exp(0.3 * (teams - teams[:, ::-1]) + [0.3, 0]))
    matches = pd.DataFrame(np.array(list("ABCD"))[teams], columns=["home", "away"])
    matches = matches.assign(home_goals=goals[:, 0], away_goals=goals[:, 1], date=pd.date_range("2020", periods=500))
    matches.assign(season=matches.index // 450).to_csv(tmp_path / "matches.csv", index=False)
    football.main(tmp_path / "matches.csv")
    assert float(capsys.readouterr().out.split()[-1]) < 1.0  # a blind guess scores log 3


@pytest.mark.slow
def test_the_papers_tables(shared, monkeypatch, capsys):
    from examples import paper

    monkeypatch.setattr(sys, "argv", ["paper.py", str(shared / "data" / "fertility.csv"), "--replicates", "4"])
    paper.main()
    out = capsys.readouterr().out
    assert all(figure in out for figure in ("-2186.776", "-2168.474", "-2101.801", "-2077.022", "-2066.615", "[7]"))
