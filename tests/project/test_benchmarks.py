"""The benchmarks have one command, and no script is a library for another."""

import ast
from importlib.util import resolve_name
from pathlib import Path

from benchmarks.__main__ import SCRIPTS, main

ROOT = Path(__file__).parents[2]
SCRIPT_MODULES = {f"benchmarks.{script}" for script in SCRIPTS.values()}
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in (ROOT / "benchmarks").rglob("*.py")
}


def imported_by(module):
    package = module.rpartition(".")[0]
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            yield source
            yield from (f"{source}.{alias.name}" for alias in node.names)


def test_no_module_imports_a_script():
    forbidden = SCRIPT_MODULES | {"benchmarks.__main__"}
    for module in TREES:
        assert not forbidden.intersection(imported_by(module)), module


def test_the_command_lists_every_script(capsys):
    with_a_main = {
        module
        for module, tree in TREES.items()
        if any(isinstance(node, ast.FunctionDef) and node.name == "main" for node in tree.body)
    }
    assert with_a_main - {"benchmarks.__main__"} == SCRIPT_MODULES
    main([])
    assert set(SCRIPTS) <= set(capsys.readouterr().out.split())
