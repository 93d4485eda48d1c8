"""Sphinx's settings. `make docs` builds the site, and needs no network."""

import re
import sys
from pathlib import Path

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from matplotlib import pyplot
from PIL import Image, ImageOps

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
myst_heading_anchors, myst_enable_extensions = 3, ["dollarmath"]
html_math_renderer = "mathml"
MATH_FONTS = "Latin Modern Math, STIX Two Math, Cambria Math, DejaVu Math TeX Gyre, math"
smartquotes = False  # they would turn the quotes of default="auto" the wrong way
autodoc_member_order, autodoc_typehints = "bysource", "none"
numpydoc_show_class_members = False
maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"

# The examples in their order, each with the panel of its figure that is its thumbnail.
EXAMPLES = {
    "demo": 1,
    "fine_detail": 2,
    "local_errors": 0,
    "gross_errors": 0,
    "rainfall": 0,
    "contaminated_site": 1,
    "covariate_raster": 1,
    "cloudy_geotiff": 1,
    "two_sensors": 2,
    "global_cell_means": 0,
    "soil_geotiff": 0,
    "depth_curve": 0,
    "varying_slope": 0,
    "learnt_mean": 1,
    "stacked_intervals": 1,
    "height_axis": 0,
    "cokriging": 1,
    "globe": 0,
    "whole_fields": 1,
    "checks": 1,
    "daily_stations": 1,
    "season_netcdf": 1,
    "boreholes": 0,
    "block_model": 0,
    "county_means": 0,
    "footprints_and_stations": 0,
    "presence_map": 0,
    "disease_map": 1,
    "yearly_index": 0,
    "dask_rows": 1,
    "bandwidth": 1,
    "replicated_fields": 2,
}
IMAGES = Path(__file__).parent / "gallery" / "images"
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": ".",
    "ignore_pattern": "us_temperature",  # it downloads its data
    "within_subsection_order": "conf.place_in_gallery",
    "image_scrapers": ("conf.keep_one_panel", "matplotlib"),
    "download_all_examples": False,
    "write_computation_times": False,
    "abort_on_example_error": True,
    "capture_repr": (),
}


def place_in_gallery(file_name):
    """The order in which the examples are shown."""
    return list(EXAMPLES).index(file_name.removesuffix(".py"))


def keep_one_panel(block, block_vars, gallery_conf):
    """A whole figure would be too small to read as a thumbnail."""
    if pyplot.get_fignums():
        figure, name = pyplot.gcf(), Path(block_vars["src_file"]).stem
        figure.canvas.draw()
        box = figure.axes[EXAMPLES[name]].bbox.transformed(figure.dpi_scale_trans.inverted())
        layout = figure.get_layout_engine()
        figure.set_layout_engine("none")
        figure.savefig(IMAGES / f"panel_{name}.png", bbox_inches=box, dpi=150)
        figure.set_layout_engine(layout)
    return ""


def use_panels_as_thumbnails(app):
    """It runs after sphinx-gallery has made its own."""
    for name in EXAMPLES:
        panel = ImageOps.pad(Image.open(IMAGES / f"panel_{name}.png"), (400, 280))
        panel.save(IMAGES / "thumb" / f"sphx_glr_{name}_thumb.png")


def link_within_the_site(app, name, source):
    """In the repository a page links to a script; on the site, to that script's page."""
    source[0] = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](gallery/\1.rst)", source[0])
    source[0] = source[0].replace("](../examples)", "](gallery/index.rst)")


def skip_tuple_fields(app, what, name, member, skip, options):
    """A named tuple's docstring describes its fields already."""
    return skip or (member.__doc__ or "").startswith("Alias for field")


def write_mathml(translator, node):
    """Browsers typeset MathML themselves, so the site needs no script from the network."""
    is_block = isinstance(node, nodes.math_block)
    mathml = tex2mathml(node.astext().strip(), is_block)
    mathml = mathml.replace("<math ", f'<math style="font-family: {MATH_FONTS}" ', 1)
    block = '<div style="margin: 0.6em 0; padding: 0.4em 0; overflow: auto hidden">{}</div>'
    translator.body.append(block.format(mathml) if is_block else mathml)
    raise nodes.SkipNode


def setup(app):
    """Sphinx calls this."""
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("autodoc-skip-member", skip_tuple_fields)
    app.connect("builder-inited", use_panels_as_thumbnails, priority=900)
    app.connect("source-read", link_within_the_site)
