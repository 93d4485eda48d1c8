"""The Box–Cox model of format 3, whose mean response was corrected by a constant factor."""

from dataclasses import dataclass
from typing import Any

from .._observation.observation_models import BoxCox
from .._utils.typing import Array


@dataclass(frozen=True)
class SmearedBoxCox(BoxCox):
    """A Box–Cox model whose mean response is multiplied by ``smearing``."""

    smearing: float = 1.0

    def _corrected_inverse(self, z: Array) -> Array:
        return self.smearing * self.inverse(z)


def with_smeared_records(saved: Any) -> Any:
    """A saved posterior in which each Box–Cox record with such a factor names this class.

    Format 4 has them too, where a model of format 3 was saved again.
    """
    if not isinstance(saved, dict):
        return saved
    if saved.get("record") == "box_cox" and saved.get("smearing", 1.0) != 1.0:
        return saved | {"record": "smeared_box_cox"}
    return {entry: with_smeared_records(value) for entry, value in saved.items()}
