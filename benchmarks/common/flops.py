"""The floating-point operations of the sparse factor, and the rate that BLAS reaches."""

import time

import numpy as np
from scipy.linalg.blas import dgemm


def factor_flops(dissection):
    """To factor and invert each diagonal block, and for the two products below it."""
    width = np.diff(dissection.fronts.starts)
    border = np.diff(dissection.fronts.pointers)
    return float(np.sum(2 * width**3 / 3 + width**2 * border + width * border**2))


def dgemm_rate(order=1000, repeats=20):
    A = np.asfortranarray(np.random.default_rng(0).random((order, order)))
    start = time.process_time()
    for _ in range(repeats):
        dgemm(1.0, A, A)
    return 2 * order**3 * repeats / (time.process_time() - start) / 1e9
