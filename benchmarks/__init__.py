"""Benchmarks. From the project's root, ``python -m benchmarks`` lists them."""

import sys

# Reports and --help hold Greek letters, which cp1252 lacks. The saved file is always UTF-8.
if hasattr(sys.stdout, "reconfigure"):
    sys.stdout.reconfigure(errors="backslashreplace")
