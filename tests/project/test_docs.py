"""The code in the README, the docs and the docstrings runs, and the API reference is complete."""

import doctest
import importlib
import pkgutil
import re
from contextlib import nullcontext
from pathlib import Path

import pytest

import sklearn_frk
from sklearn_frk._input.combinations import CONFLICTS

ROOT = Path(__file__).parents[2]
MODULES = [
    "datasets",
    "diagnostics",
    "exceptions",
    "metrics",
    "model_selection",
    "plotting",
    "simulation",
]
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("page", PAGES)
@pytest.mark.slow
def test_the_code_on_each_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in PAGES[page]:
        with pytest.warns(UserWarning, match="gross") if "# warns" in block else nullcontext():
            exec(compile(block, page, "exec"), namespace)
    assert getattr(model := namespace["model"], "estimator_", model).converged_


def examples():
    """The docstrings with examples, of all the modules and of all that they define or export."""
    found = {}
    names = [module.name for module in pkgutil.walk_packages(sklearn_frk.__path__, "sklearn_frk.")]
    for module in [sklearn_frk, *map(importlib.import_module, names)]:
        for docstring in doctest.DocTestFinder().find(module, globs={}):
            if docstring.examples:
                found[docstring.docstring] = docstring
    return list(found.values())


@pytest.mark.parametrize("example", examples(), ids=lambda example: example.name)
@pytest.mark.filterwarnings("ignore:No spatial signal")
def test_each_docstrings_example_runs(example):
    assert not doctest.DocTestRunner().run(example).failed


@pytest.mark.parametrize("module", MODULES)
def test_every_public_function_has_a_docstring_and_a_page(module):
    assert f"   {module}" in (ROOT / "docs" / "api.rst").read_text("utf-8").splitlines()
    public = importlib.import_module(f"sklearn_frk.{module}")
    assert [name for name in public.__all__ if not getattr(public, name).__doc__] == []


def test_the_limits_list_all_that_cannot_be_combined():
    page = (ROOT / "docs" / "limits.md").read_text("utf-8")
    for feature, excluded in CONFLICTS.items():
        assert f"| {feature.value} | {'; '.join(other.value for other in excluded)} |" in page
