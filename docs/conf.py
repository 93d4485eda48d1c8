"""Sphinx's settings. `make docs` builds the site, and needs no network."""

import re
import sys
from pathlib import Path

import sklearn_frk

sys.path.insert(0, str(Path(__file__).parent))  # sphinx-gallery imports its sort key by name

project, release = "sklearn-frk", sklearn_frk.__version__
copyright = "the sklearn-frk developers"
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
html_theme, html_title = "furo", f"sklearn-frk {release}"
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}  # 100 columns fit
templates_path = exclude_patterns = ["templates"]
default_role = "py:obj"
myst_heading_anchors = 3
autodoc_member_order, autodoc_typehints = "bysource", "none"
numpydoc_show_class_members = False
maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"

EXAMPLES = """demo fine_detail local_errors gross_errors rainfall
covariate_raster learnt_mean height_axis cokriging globe whole_fields checks
daily_stations boreholes county_means footprints_and_stations presence_map disease_map dask_rows
bandwidth replicated_fields"""
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": ".",
    "ignore_pattern": "us_temperature",  # it downloads its data
    "within_subsection_order": "conf.place_in_gallery",
    "download_all_examples": False,
    "write_computation_times": False,
    "abort_on_example_error": True,
    "capture_repr": (),
}


def place_in_gallery(file_name):
    """The order in which the examples are shown."""
    return EXAMPLES.split().index(file_name.removesuffix(".py"))


def link_within_the_site(app, name, source):
    """In the repository a page links to a script; on the site, to that script's page."""
    source[0] = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](gallery/\1.rst)", source[0])
    source[0] = source[0].replace("](../examples)", "](gallery/index.rst)")


def skip_tuple_fields(app, what, name, member, skip, options):
    """A named tuple's docstring describes its fields already."""
    return skip or (member.__doc__ or "").startswith("Alias for field")


def setup(app):
    """Sphinx calls this."""
    app.connect("autodoc-skip-member", skip_tuple_fields)
    app.connect("source-read", link_within_the_site)
