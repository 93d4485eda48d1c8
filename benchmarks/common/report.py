"""Markdown tables that are printed, and kept with any pictures in ``output/``."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
OUTPUT = ROOT / "output"


def markdown_table(rows):
    """Lay out dicts, whose keys are the headings, as an aligned Markdown table."""
    headings = list(dict.fromkeys(key for row in rows for key in row))
    body = [[str(row.get(key, "")) for key in headings] for row in rows]
    widths = [max(3, *map(len, column)) for column in zip(headings, *body, strict=True)]
    rule = ["-" * width for width in widths]
    lines = [" | ".join(map(str.ljust, cells, widths)) for cells in [headings, rule, *body]]
    return "\n".join(f"| {line} |" for line in lines)


class Report:
    """A Markdown file that is printed and saved as it grows, so a stopped run keeps its part."""

    def __init__(self, name):
        OUTPUT.mkdir(exist_ok=True)
        self.path = OUTPUT / f"{name}.md"
        self.text = ""

    def add(self, title, rows, note=""):
        section = f"## {title}\n\n{markdown_table(rows)}\n\n"
        if note:
            section += f"{note}\n\n"
        print(section, end="", flush=True)
        self.text += section
        self.path.write_text(self.text, encoding="utf-8")
