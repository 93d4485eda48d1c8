"""An estimator's pickled state."""

from .._kriging.saving import for_saving
from .migrations import Saved, migrated
from .schema import FORMAT_VERSION, from_records, require_readable, to_records

_AS_RECORDS = "_posterior", "_blend", "_folds"  # the attributes that hold private classes


def save(attributes: Saved) -> Saved:
    """The state to pickle, from an estimator's attributes."""
    state: Saved = attributes | {"format_version": FORMAT_VERSION}
    if "_posterior" in state:
        state["_posterior"] = for_saving(state["_posterior"])
    return state | {name: to_records(state[name]) for name in _AS_RECORDS if name in state}


def restore(state: Saved) -> Saved:
    """An estimator's attributes, from a pickled state of any format."""
    attributes = dict(state)
    version = attributes.pop("format_version")
    require_readable(version)
    if version < 4:
        return migrated(version, attributes)
    # Format 4 lacks only entries whose defaults describe it.
    return attributes | {name: from_records(state[name]) for name in _AS_RECORDS if name in state}
