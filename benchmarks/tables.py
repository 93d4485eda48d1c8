"""The command line of a benchmark that is made of separate tables."""

import argparse
import sys
import warnings

from benchmarks import Report
from benchmarks.data import DataUnavailableError
from benchmarks.measure import load_compiled_code


def run_tables(name, description, tables):
    """Each table is a function that yields its rows."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    warnings.simplefilter("ignore", UserWarning)
    load_compiled_code()
    report = Report(name)
    for title in parser.parse_args().tables:
        try:
            report.add(title.capitalize(), list(tables[title]()))
        except DataUnavailableError as reason:
            print(f"Skipping {title}: {reason}.", file=sys.stderr)
