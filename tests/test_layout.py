"""Imports run one way through the layers of docs/architecture.md."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import jwc

PACKAGE = Path(jwc.__file__).parent
LAYERS = [
    ["_checks", "_pickles", "_plan", "_progress", "_text"],
    ["_programs"],
    ["_kernels", "_files"],
    ["_laws", "_formulas"],
    ["_units"],
    ["_likelihoods"],
    ["_families"],
    ["_distributions", "_estimation"],
    ["_data"],
    ["_results"],
    ["_prediction"],
    ["_inference"],
    ["_api"],
    ["numpyro", "plots", "sklearn"],
    ["_cli"],
    ["__main__"],
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
MIGRATION = "_regression"  # stands beside the layers, and is imported only while an old pickle is read


def imports(path, nodes):
    package = ("jwc", *path.relative_to(PACKAGE).parts[:-1])
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            parts = (*(package[: len(package) + 1 - node.level] if node.level else ()), *(node.module or "").split("."))
            yield from (tuple(filter(None, (*parts, alias.name))) for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)


def modules():
    for path in PACKAGE.rglob("*.py"):
        if path != PACKAGE / "__init__.py" and path.stem != MIGRATION:
            yield ("jwc", *path.relative_to(PACKAGE).with_suffix("").parts), path, ast.parse(path.read_text())


def test_no_layer_imports_one_above_it():
    upward = {
        (".".join(module), target[1])
        for module, path, tree in modules()
        for target in imports(path, ast.walk(tree))
        if target[0] == "jwc" and target[1:] and HEIGHT.get(target[1], 0) > HEIGHT[module[1]]
    }
    assert not upward


def test_modules_form_no_circle():
    known = {module for module, _, _ in modules()}
    graph = {
        module: {name for target in imports(path, ast.walk(tree)) for name in (target, target[:-1]) if name in known}
        for module, path, tree in modules()
    }
    assert set(TopologicalSorter(graph).static_order()) == known


def test_reading_data_needs_no_jax():
    script = "import sys, jwc, jwc._files, jwc._formulas, jwc._data.table_source; sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_only_the_command_changes_the_warning_filters():
    """They belong to the whole process, so a change in one thread can outlast its call."""
    changers = {"catch_warnings", "simplefilter", "filterwarnings"}
    found = {
        module
        for module, _, tree in modules()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr in changers
    }
    assert found == {("jwc", "_cli", "__init__")}
