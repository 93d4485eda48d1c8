"""The estimator at the end of any nest of Pipelines, searches and frozen estimators."""

from typing import Any, NamedTuple

from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted


class Unwrapped(NamedTuple):
    """A fitted estimator, and the fitted transformers through which its X passes, in order."""

    estimator: Any
    transformers: list[Any]

    def transform(self, X: Any) -> Any:
        """X as the estimator receives it."""
        for transformer in self.transformers:
            X = transformer.transform(X)
        return X


def unwrap(model: Any) -> Unwrapped:
    """Find the estimator that makes a model's predictions."""
    transformers: list[Any] = []
    while True:
        if isinstance(model, FrozenEstimator):
            model = model.estimator
        elif hasattr(model, "steps"):
            *steps, model = (step for _, step in model.steps)
            transformers += _flattened(steps)
        elif hasattr(model, "refit") and hasattr(model, "estimator"):
            if not model.refit:
                raise ValueError("The search has refit=False, so it holds no fitted model.")
            check_is_fitted(model)
            model = model.best_estimator_
        else:
            return Unwrapped(model, transformers)


def unwrapped_with(model: Any, X: Any) -> tuple[Any, Any]:
    """A model's last estimator, and any X as that receives it."""
    unwrapped = unwrap(model)
    return unwrapped.estimator, None if X is None else unwrapped.transform(X)


def _flattened(steps: list[Any]) -> list[Any]:
    nested = (
        _flattened([own for _, own in s.steps]) if hasattr(s, "steps") else [s] for s in steps
    )
    return [step for own in nested for step in own if hasattr(step, "transform")]
