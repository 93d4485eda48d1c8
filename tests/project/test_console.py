"""Benchmarks and examples print on a Windows console, whose cp1252 has no Greek."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

from sklearn_frk import FRKRegressor

from cases import make_case

ROOT = Path(__file__).parents[2]


def test_a_report_is_printed_and_saved_whole(tmp_path):
    script = (
        "import pathlib, sys; from benchmarks.common import report;"
        "report.OUTPUT = pathlib.Path(sys.argv[1]);"
        r"report.Report('greek').add('Title', [{'\u03c3': 1.25}])"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", script, tmp_path],
        cwd=ROOT,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
    )
    assert b"1.25" in printed
    assert "σ" in (tmp_path / "greek.md").read_text(encoding="utf-8")


def lacking(text):
    return {letter for letter in text if not letter.encode("cp1252", errors="ignore")}


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_the_examples_print_only_what_cp1252_has(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "print":
            assert not lacking(ast.unparse(node))


def test_so_does_a_summary():
    X, y, options = make_case("globe")
    assert not lacking(FRKRegressor(n_knots=40, **options).fit(X, y).summary())
