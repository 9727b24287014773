"""The direction of imports, those inside functions included."""

import ast
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest

import pymc_icar as pmi
from pymc_icar._moved import MOVED

PACKAGE = Path(pmi.__file__).parent
# From the bottom up. The modules beside the folders, here "", serve them all.
LAYERS = [
    [""],
    ["cholesky"],
    ["graph"],
    ["engines"],
    ["gaussian", "latent", "autologistic", "data"],
    ["results", "distributions", "selection"],
    ["models", "steps"],
    ["regression"],
]
HEIGHTS = {folder: height for height, line in enumerate(LAYERS) for folder in line}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
    if not path.name.startswith("__")
}


def imports(node, for_types):
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING" and not for_types:
        return
    if isinstance(node, ast.ImportFrom):
        assert node.level == 0, "Imports are absolute."
        yield from (node.module, *(f"{node.module}.{each.name}" for each in node.names))
    elif isinstance(node, ast.Import):
        yield from (each.name for each in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child, for_types)


def needs(module, for_types):
    names = (name for name in imports(MODULES[module], for_types) if name.startswith("pymc_icar."))
    return {name.removeprefix("pymc_icar.") for name in names} & MODULES.keys()


def folder_of(module):
    return module.rpartition(".")[0]


def test_imports_point_down():
    wrong = [
        (module, other)
        for module in MODULES
        for other in needs(module, for_types=True)
        if folder_of(other) != folder_of(module)
        and HEIGHTS[folder_of(other)] >= HEIGHTS[folder_of(module)]
    ]
    assert wrong == []


def test_no_import_cycle_at_run_time():
    sorter = TopologicalSorter({module: needs(module, for_types=False) for module in MODULES})
    assert set(sorter.static_order()) == MODULES.keys()


def test_only_the_faces_import_pymc():
    faces = {
        folder_of(module)
        for module, tree in MODULES.items()
        if {"pymc", "pytensor"} & {name.partition(".")[0] for name in imports(tree, True)}
    }
    assert faces == {"distributions", "models", "steps"}


def test_the_package_does_not_use_the_old_paths():
    old = {f"pymc_icar.{name}" for name in MOVED}
    assert not old & {name for tree in MODULES.values() for name in imports(tree, True)}


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_an_old_path_resolves_and_no_file_has_taken_it(old, new):
    assert old not in MODULES
    module = import_module(f"pymc_icar.{new}")
    name = next(each.name for each in reversed(MODULES[new].body) if hasattr(each, "name"))
    assert getattr(import_module(f"pymc_icar.{old}"), name) is getattr(module, name)
