"""Exchanges of whole blocks between folds, which put each class in as many folds as they can."""

import numpy as np

from .._utils.typing import Array


def count_absences(folds: Array, has_class: Array) -> int:
    """Return the number of pairs of a fold and a class that it lacks."""
    return int(np.sum(_count_by_group(folds, has_class) == 0))


def spread_classes(folds: Array, blocks: Array, has_class: Array) -> Array:
    """Return each place's fold, after a greedy search for moves of blocks that fill an absence.

    ``has_class``, in shape (places, classes), says which classes were seen at each place.
    """
    sizes = np.bincount(blocks)
    in_block = _count_by_group(blocks, has_class) > 0
    fold_of_block = np.empty(len(sizes), np.int64)
    fold_of_block[blocks] = folds
    for fold in range(folds.max() + 1):
        while True:
            gains = _gains(fold_of_block, in_block, fold)
            if gains.max() <= 0:
                break
            most_useful = np.flatnonzero(gains == gains.max())
            block = most_useful[sizes[most_useful].argmin()]
            donor = fold_of_block[block]
            fold_of_block[block] = fold
            # A block of about the same size goes back, so that the folds keep their sizes.
            is_spare = (fold_of_block == fold) & (_gains(fold_of_block, in_block, donor) >= 0)
            imbalance = np.where(is_spare, np.abs(sizes - sizes[block]), np.inf)
            if imbalance.min() < sizes[block]:
                fold_of_block[imbalance.argmin()] = donor
    return np.asarray(fold_of_block[blocks])


def _gains(fold_of_block: Array, in_block: Array, fold: int) -> Array:
    """Return by how much the absences would fall, for each block that might move to a fold."""
    n_blocks = _count_by_group(fold_of_block, in_block)
    brought = in_block & (n_blocks[fold] == 0)
    taken_away = in_block & (n_blocks == 1)[fold_of_block]
    return np.asarray(brought.sum(axis=1) - taken_away.sum(axis=1))


def _count_by_group(groups: Array, has_class: Array) -> Array:
    """Return how many members of each group have each class, in shape (groups, classes)."""
    return np.column_stack([np.bincount(groups, column) for column in has_class.T])
