"""python -m sklearn_frk.compile."""

import subprocess
import sys

import pytest

SCRIPT = """
import gc, runpy
from numba.core.registry import CPUDispatcher

runpy.run_module("sklearn_frk.compile", run_name="__main__")
loops = [own for own in gc.get_objects() if type(own) is CPUDispatcher]
loops = [own for own in loops if own.py_func.__module__.startswith("sklearn_frk")]
loops = [own for own in loops if not own.targetoptions.get("no_cpython_wrapper")]
print(len(loops) > 10, [own.py_func.__name__ for own in loops if not own.signatures])
"""


@pytest.mark.slow
def test_the_command_reaches_every_compiled_loop():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.stdout.splitlines()[-1] == "True []", done.stderr
    assert "100%" in done.stderr
