"""A classifier's labels, as its two classes and an indicator of the second."""

from typing import Any

import numpy as np
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from .._utils.typing import Array
from . import dask
from .arrays import MISSING, is_na, refuse, unmasked


def encoded(y: Any) -> tuple[Array, Any]:
    """Return the two classes in sorted order, and the indicator of the second; lazy if y is."""
    if dask.is_collection(y):
        y = y[y.columns[0]] if dask.is_frame(y) and y.shape[1:] == (1,) else y
        distinct: Any = y.drop_duplicates() if dask.is_frame(y) else np.unique(y)
        labels = checked_labels(distinct.compute())
    else:
        labels = y = checked_labels(y)
    check_classification_targets(labels)
    classes = np.unique(labels)
    if len(classes) > 2:
        raise ValueError(
            f"Only binary classification is supported. y has {len(classes)} classes: wrap "
            "FRKClassifier in sklearn.multiclass.OneVsRestClassifier."
        )
    if len(classes) < 2:
        raise ValueError(
            f"y has {len(classes)} class, {classes.tolist()}, and a classifier needs two. Add rows "
            "of the other, such as absences or background points."
        )
    return classes, (y == classes[1]).astype(np.uint8)


def checked_labels(y: Any) -> Array:
    """Return y as a vector of labels. Raise if any is missing, or if text and numbers are mixed."""
    labels: Array = column_or_1d(np.asarray(unmasked(y)), warn=True)
    if labels.dtype.kind == "f":
        refuse(np.count_nonzero(~np.isfinite(labels)), "y", MISSING)
    elif labels.dtype == object:
        refuse(sum(is_na(label) or label != label for label in labels), "y", MISSING)
        are_text = {isinstance(label, str) for label in labels}
        if len(are_text) > 1:
            raise ValueError("y mixes text and numbers. Convert all the labels to one type.")
        if are_text == {False}:  # such as nullable booleans and integers
            return np.array(labels.tolist())
    return labels
