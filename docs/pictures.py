"""Renew the pictures that the Markdown pages show, from the built gallery and from the tutorial."""

import os
import re
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

DOCS = Path(__file__).resolve().parent


def keep(source: Path, name: str) -> None:
    """In 256 colours, which make a small file."""
    picture = (
        Image.open(source).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=3)
    )
    picture.save(DOCS / "pictures" / f"{name}.png", optimize=True)


pages = "".join(page.read_text("utf-8") for page in DOCS.glob("*.md"))
for name in set(re.findall(r"pictures/(\w+)\.png", pages)):
    if (drawn := DOCS / "gallery" / "images" / f"sphx_glr_{name}_001.png").exists():
        keep(drawn, name)

with TemporaryDirectory() as folder:
    os.chdir(folder)
    blocks = re.findall(
        r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text("utf-8"), re.DOTALL
    )
    exec("".join(blocks), {})
    for drawn in Path(folder).glob("*.png"):
        keep(drawn, f"tutorial_{drawn.stem}")
    os.chdir(DOCS)
