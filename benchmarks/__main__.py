"""The command that lists the benchmarks, and runs one.

A benchmark is a script with a ``main(args)``, and with an ``add_arguments(parser)`` if it has
options. Its docstring is its help. No script imports another: they share ``common/``.
"""

import argparse
import ast
import importlib
import sys
from pathlib import Path

SCRIPTS = {
    "yardstick": "yardstick.run",
    "sweep": "yardstick.run_sweep",
    "simulation_study": "paper.simulation_study",
    "table2": "paper.table2",
    "paper_speed": "paper.paper_speed",
    "areas": "accuracy.areas",
    "censoring": "accuracy.censoring",
    "covariates": "accuracy.covariates",
    "effects": "accuracy.effects",
    "families": "accuracy.families",
    "migration": "accuracy.migration",
    "peers": "accuracy.peers",
    "stacking": "accuracy.stacking",
    "surveys": "accuracy.surveys",
    "untidy": "accuracy.untidy",
    "dask_scaling": "speed.dask_scaling",
    "maps": "speed.maps",
    "rasters": "speed.rasters",
    "reuse": "speed.reuse",
    "scaling": "speed.scaling",
    "stages": "speed.stages",
    "versus": "speed.versus",
    "waiting": "speed.waiting",
}


def summary_of(name):
    """The first line of a script's docstring. Importing it would need every peer installed."""
    path = Path(__file__).parent.joinpath(*SCRIPTS[name].split(".")).with_suffix(".py")
    return ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))).splitlines()[0]


def main(arguments):
    listing = "\n".join(f"  {name:<18}{summary_of(name)}" for name in SCRIPTS)
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        usage="%(prog)s NAME [options]",
        description="Run a benchmark. It prints Markdown tables, and keeps them in output/.",
        epilog=f"benchmarks:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("name", choices=SCRIPTS, metavar="NAME", help="NAME --help has its options")
    if not arguments:
        parser.print_help()
        return

    name = parser.parse_args(arguments[:1]).name
    script = importlib.import_module(f"benchmarks.{SCRIPTS[name]}")
    options = argparse.ArgumentParser(
        prog=f"{parser.prog} {name}",
        description=script.__doc__,
        formatter_class=parser.formatter_class,
    )
    if hasattr(script, "add_arguments"):
        script.add_arguments(options)
    script.main(options.parse_args(arguments[1:]))


if __name__ == "__main__":
    main(sys.argv[1:])
