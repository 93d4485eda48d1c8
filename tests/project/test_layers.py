"""Imports only go downwards: between the package's folders, and among all its modules."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[2]
# From the top down, as docs/architecture.md lists them.
LAYERS = [
    "compile",
    "__init__",
    "plotting",
    "diagnostics",
    "metrics",
    "model_selection",
    "simulation",
    "datasets",
    "_rasters",
    "_estimators",
    "_saved",
    "_report",
    "_stacking",
    "_grids",
    "_input",
    "_fitting",
    "_kriging",
    "_likelihood",
    "_model",
    "_solver",
    "_data",
    "_observation",
    "_parameters",
    "_basis",
    "_geometry",
    "_linalg",
    "_utils",
    "exceptions",
]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "sklearn_frk").rglob("*.py")
}


def imported_by(module):
    """The package's modules that one of them imports, even within a function or only for types."""
    path = FILES[module]
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    found = set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                member = f"{source}.{alias.name}"
                found.add(member if member in FILES else source)
    return found & FILES.keys()


def depth(module):
    return LAYERS.index([*module.split("."), "__init__"][1])


def test_no_folder_imports_from_one_above_it():
    upwards = [
        (module, other)
        for module in FILES
        for other in imported_by(module)
        if depth(other) < depth(module)
    ]
    assert upwards == []


def test_no_modules_import_each_other():
    order = TopologicalSorter({module: imported_by(module) for module in FILES}).static_order()
    assert set(order) == FILES.keys()  # a cycle raises an error that names it
