"""Hashes of 64-bit words. Saved models hold them, so they must never change."""

import numpy as np

from .typing import Array

GOLDEN = 0x9E3779B97F4A7C15  # 2⁶⁴ over the golden ratio
_SHIFT = np.uint64(29)  # brings the well-mixed high bits down among the low ones


def powers(count: int) -> Array:
    """Return GOLDEN¹, …, GOLDEN^count modulo 2⁶⁴, for use as odd pseudo-random multipliers."""
    return np.cumprod(np.full(count, GOLDEN, dtype=np.uint64))


def row_hashes(words: Array) -> Array:
    """Hash each row of words into one word."""
    return np.asarray(words @ powers(words.shape[1]))


def scrambled(words: Array, multipliers: Array) -> Array:
    """Mix the bits of each word, by one xor-shift and multiplication for each multiplier."""
    for multiplier in multipliers:
        words = (words ^ (words >> _SHIFT)) * multiplier
    return words
