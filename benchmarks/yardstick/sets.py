"""Every set by name, as a function that gives its trials."""

from benchmarks.yardstick.real import REAL
from benchmarks.yardstick.simulated import SIMULATED

SETS = REAL | SIMULATED
