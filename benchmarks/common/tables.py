"""Running a benchmark that is made of separate tables, each a function that yields its rows."""

import sys
import warnings

from benchmarks.common.data import DataUnavailableError
from benchmarks.common.measure import load_compiled_code
from benchmarks.common.report import Report


def add_tables_option(parser, tables):
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))


def run_tables(name, tables, chosen):
    warnings.simplefilter("ignore", UserWarning)
    load_compiled_code()
    report = Report(name)
    for title in chosen:
        try:
            report.add(title.capitalize(), list(tables[title]()))
        except DataUnavailableError as reason:
            print(f"Skipping {title}: {reason}.", file=sys.stderr)
