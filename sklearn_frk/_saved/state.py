"""An estimator's pickled state."""

from .._kriging.saving import for_saving
from .legacy_box_cox import with_smeared_records
from .migrations import Saved, from_format_4, migrated, with_structures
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
    if state["format_version"] < 5:
        state = with_structures(state)
    if "_posterior" in state:
        state = state | {"_posterior": with_smeared_records(state["_posterior"])}
    attributes = dict(state)
    version = attributes.pop("format_version")
    require_readable(version)
    if version < 5:
        attributes = from_format_4(attributes, version)
    if version < 4:
        return migrated(version, attributes)
    # The records of format 4 lack only entries whose defaults describe it.
    return attributes | {name: from_records(state[name]) for name in _AS_RECORDS if name in state}
