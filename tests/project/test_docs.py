"""The code in the README, the docs and the docstrings runs, and the API reference is complete."""

import doctest
import importlib
import re
from contextlib import nullcontext
from pathlib import Path

import pytest

from sklearn_frk import (
    FRKClassifier,
    FRKRegressor,
    GeneralizedFRKRegressor,
    HurdleRegressor,
    StackedFRKRegressor,
    Variogram,
)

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


@pytest.mark.parametrize(
    "estimator",
    [
        FRKRegressor,
        FRKClassifier,
        GeneralizedFRKRegressor,
        HurdleRegressor,
        StackedFRKRegressor,
        Variogram,
    ],
)
@pytest.mark.filterwarnings("ignore:No spatial signal")
def test_each_estimators_example(estimator):
    (example,) = doctest.DocTestFinder(recurse=False).find(estimator, globs={})
    assert example.examples
    assert not doctest.DocTestRunner().run(example).failed


@pytest.mark.parametrize("module", MODULES)
def test_every_public_function_has_a_docstring_and_a_page(module):
    assert f"   {module}" in (ROOT / "docs" / "api.rst").read_text("utf-8").splitlines()
    public = importlib.import_module(f"sklearn_frk.{module}")
    assert [name for name in public.__all__ if not getattr(public, name).__doc__] == []
