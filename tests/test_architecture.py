"""The package's shape: one-way imports, light import, documented public names."""

import ast
import doctest
import inspect
import re
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import biasreg as br

ROOT = Path(br.__file__).parent
LAYERS = [
    {"arrays", "errors"},
    {"pickling", "solver"},
    {"data"},
    {"distributions"},
    {"priors", "models"},
    {"biases"},
    {"uncertainty", "estimands"},
    {"correction"},
    {"results", "datasets"},
    {"methods"},
    {"estimators"},
    {"__init__"},
    {"__main__"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text(encoding="utf-8"))
    )
    for path in ROOT.rglob("*.py")
}
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (br, br.priors, br.datasets)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for parts in (name.split(".") for name in names):
            if parts[0] == "biasreg":
                yield parts[1] if parts[1:] and parts[1] in RANK else "__init__"


def test_imports_point_down():
    upward = [
        (str(path.relative_to(ROOT)), imported)
        for path in ROOT.rglob("*.py")
        for imported in imported_layers(path)
        if RANK[imported] > RANK[path.relative_to(ROOT).parts[0].removesuffix(".py")]
    ]
    assert not upward


def test_import_leaves_the_extras_alone():
    script = "import sys, biasreg; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "biasreg" in loaded.split()
    slow = {"jax", "numpyro", "arviz", "matplotlib", "sklearn", "statsmodels.regression"}
    assert not slow & set(loaded.split())


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_have_an_example(name):
    assert doctest.DocTestParser().get_examples(PUBLIC[name].__doc__ or "")


def imported_modules(tree):
    """Every module of the package that is imported, in functions and for type checking too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_there_is_no_import_circle():
    graph = {name: set(imported_modules(tree)) & MODULES.keys() for name, tree in MODULES.items()}
    TopologicalSorter(graph).prepare()  # raises a CycleError that lists the circle


def test_no_class_name_is_defined_twice():
    places = defaultdict(list)
    for name, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                places[node.name].append(name)
    assert not {name: modules for name, modules in places.items() if len(modules) > 1}


def asks_for_the_family(node):
    if isinstance(node, ast.Import | ast.ImportFrom):
        names = [f"{getattr(node, 'module', '')}.{alias.name}" for alias in node.names]
        return any(re.search(r"statsmodels\..*\b(families|genmod)\b", name) for name in names)
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
        return getattr(node.args[1], "value", None) in ("family", "link")
    if isinstance(node, ast.Attribute):
        # A bias's `need.link` is the column that links two frames, not a link function.
        return node.attr in ("family", "families", "link") and ast.unparse(node) != "need.link"
    return False


def test_only_models_and_the_solver_know_the_family():
    offenders = [
        f"{name}:{node.lineno}"
        for name, tree in MODULES.items()
        if not name.startswith(("biasreg.models.", "biasreg.solver."))
        for node in ast.walk(tree)
        if asks_for_the_family(node)
    ]
    assert not offenders


@pytest.mark.parametrize(
    "name",
    [
        name
        for name, value in PUBLIC.items()
        if (inspect.isfunction(value) or value.__module__.startswith("biasreg.biases."))
        and ".datasets." not in name  # those credit their source in their text
    ],
)
def test_public_functions_and_biases_have_references(name):
    assert re.search(r"^References\n-{10}\n\S", inspect.getdoc(PUBLIC[name]), re.MULTILINE)
