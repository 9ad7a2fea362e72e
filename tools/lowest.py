"""Runs a short selection of the tests on the lowest versions that pyproject.toml declares: python tools/lowest.py"""

import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]
SELECTION = ["inference", "results/test_saving.py", "formulas/test_saved.py", "files", "cli/files", "test_numpyro.py"]
# Logs and sequences, whose dates depend most on pandas.
SELECTION += ["api/test_times.py", "cli/test_units.py", "cli/test_notation.py", "prediction/test_log_forecasts.py"]
SELECTION += [f"likelihoods/test_{name}.py" for name in ("events", "log_checks", "windows")]


def requirements() -> list[str]:
    """Each `name>=x` as the last release of the series x."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = project["dependencies"] + [x for name in ("files", "numpyro", "plot", "sklearn") for x in extras[name]]
    floors = (re.match(r"([\w-]+)>=([\d.]+)", requirement) for requirement in declared)
    pins = [f"{floor[1]}=={floor[2]}{'.*' if '.' in floor[2] else '.0.*'}" for floor in floors if floor]
    return pins + [x for x in extras["test"] if not x.startswith("jwc") and x not in ("mypy", "ruff")]


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = str(Path(folder, "bin", "python"))
        subprocess.run([python, "-m", "pip", "install", "--quiet", "--no-compile", *requirements()], check=True)
        tests = [f"tests/{name}" for name in SELECTION]
        return subprocess.run([python, "-m", "pytest", "-q", *tests, *sys.argv[1:]], cwd=ROOT).returncode


if __name__ == "__main__":
    sys.exit(main())
