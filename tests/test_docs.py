"""The code in the README, the docs and the docstrings runs, and the API page is complete."""

import doctest
import importlib
import re
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

from sklearn_frk import FRKClassifier, FRKRegressor, GeneralizedFRKRegressor

ROOT = Path(__file__).parent.parent
MODULES = ["datasets", "diagnostics", "metrics", "plotting", "simulation"]
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("page", PAGES)
def test_the_code_on_each_page_runs(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in PAGES[page]:
        exec(compile(block, page, "exec"), namespace)
    pyplot.close("all")
    assert namespace["model"].converged_


@pytest.mark.parametrize("estimator", [FRKRegressor, FRKClassifier, GeneralizedFRKRegressor])
def test_each_estimators_example(estimator):
    (example,) = doctest.DocTestFinder(recurse=False).find(estimator, globs={})
    assert example.examples
    assert not doctest.DocTestRunner().run(example).failed


@pytest.mark.parametrize("module", MODULES)
def test_the_api_page_names_every_public_function(module):
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = importlib.import_module(f"sklearn_frk.{module}").__all__
    assert [name for name in names if f"`{name}`" not in text] == []
