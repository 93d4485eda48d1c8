"""The estimator at the end of any nest of Pipelines, searches and other wrappers."""

from typing import Any, NamedTuple

from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV
from sklearn.utils.validation import check_is_fitted

_PARTS = "presence_", "amount_", "estimator_", "estimators_"  # where compositions keep their fits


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
        elif isinstance(model, FixedThresholdClassifier | TunedThresholdClassifierCV):
            # A threshold leaves the probabilities alone. A fixed one may wrap a fitted classifier.
            model = getattr(model, "estimator_", model.estimator)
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


def require_single_fit(estimator: Any, purpose: str) -> None:
    """Refuse an estimator that is unfitted, or is not one fit with a posterior of its own."""
    check_is_fitted(estimator)
    if hasattr(estimator, "_posterior"):
        return
    parts = [name for name in _PARTS if hasattr(estimator, name)]
    remedy = f" Give it a fit from its {' or '.join(parts)}." if parts else ""
    raise TypeError(
        f"{purpose} needs one kriging fit, which a {type(estimator).__name__} is not.{remedy}"
    )


def _flattened(steps: list[Any]) -> list[Any]:
    """The transformers among some steps, with those of any nested Pipeline, in order."""
    transformers = []
    for step in steps:
        if hasattr(step, "steps"):
            transformers += _flattened([inner for _, inner in step.steps])
        elif hasattr(step, "transform"):
            transformers.append(step)
    return transformers
