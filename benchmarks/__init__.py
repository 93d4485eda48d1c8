"""Benchmarks. Run each from the project's root, as ``python -m benchmarks.NAME``.

They print Markdown tables and keep them, with any pictures, in ``output/``.
"""

import sys
from pathlib import Path

OUTPUT = Path(__file__).resolve().parent.parent / "output"

# Reports and --help hold Greek letters, which cp1252 lacks. The saved file is always UTF-8.
if hasattr(sys.stdout, "reconfigure"):
    sys.stdout.reconfigure(errors="backslashreplace")


def markdown_table(rows):
    """Lay out dicts, whose keys are the headings, as an aligned Markdown table."""
    headings = list(dict.fromkeys(key for row in rows for key in row))
    cells = [headings, *([str(row.get(key, "")) for key in headings] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in cells)


class Report:
    """A Markdown file that is printed and saved as it grows, so a stopped run keeps its part."""

    def __init__(self, name):
        OUTPUT.mkdir(exist_ok=True)
        self.path = OUTPUT / f"{name}.md"
        self.text = ""

    def add(self, title, rows, note=""):
        section = "\n\n".join(filter(None, [f"## {title}", markdown_table(rows), note])) + "\n\n"
        print(section, end="", flush=True)
        self.text += section
        self.path.write_text(self.text, encoding="utf-8")
