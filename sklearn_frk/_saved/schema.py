"""The saved format: plain dicts and arrays, so that pickles outlive the private classes.

The strings here are the format, and never change within one version of it. So are the names of the
model's parameters. The classes and attributes that they map to are private, and may change.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._basis.bisquare import Basis, Knots, Resolution
from .._data.columns import Columns
from .._data.design import CovariateRange, Design
from .._data.learner import Learner
from .._data.row_folds import RowFolds
from .._data.rows import Rows
from .._data.site_index import SiteIndex
from .._data.sites import Sites
from .._data.surface import Layers, VarianceSurface
from .._data.table_layout import Layout
from .._geometry import Extended, Plane, Sphere
from .._geometry.quadrature import Quadrature
from .._kriging.posterior import Posterior
from .._kriging.suspect_effects import SuspectEffects
from .._model.fine_scale.correlated_delta import MaternFineScale, Structure
from .._model.fine_scale.delta import WhiteFineScale
from .._model.fine_scale.matern_correlation import Correlation, Height
from .._model.fine_scale.ordering import NeighbourRule
from .._model.model import Domain, Model
from .._model.terms.axis_effect import AxisEffect
from .._model.terms.column_effects import RandomIntercept, SetIntercept, Spline, VaryingSlope
from .._model.terms.mesh_field import MeshField
from .._model.terms.station_offsets import Stations
from .._model.terms.term import Unstructured
from .._observation.contamination import Contamination
from .._observation.observation_models import BoxCox, Gaussian, Generalized
from .._parameters import Parameter
from .._solver.solution import Prior
from .._stacking.blend import Blend
from .._stacking.forest import QuantileForest
from .legacy_box_cox import SmearedBoxCox
from .legacy_folds import HashedFolds

FORMAT_VERSION = 5


class Record(NamedTuple):
    """A class, and the attribute of it that each saved entry holds."""

    cls: Any
    attributes: dict[str, str]


def _record(cls: Any, entries: str, **renamed: str) -> Record:
    """Entries are held by attributes of the same name, except for those in ``renamed``."""
    return Record(cls, {entry: renamed.get(entry, entry) for entry in entries.split()})


RECORDS = {
    "axis_effect": _record(AxisEffect, "axis knots spacing margin is_read"),
    "basis": _record(Basis, "knots b ranges"),
    "blend": _record(
        Blend, "weights of_y of_levels lower upper bounds is_whole crps at_bounds usual_weight"
    ),
    "quantile_forest": _record(QuantileForest, "roots children features thresholds leaf_values"),
    "box_cox": _record(
        BoxCox,
        "power shift largest gap v_noise tilt held_out",
        shift="offset",
        tilt="bias_correction",
    ),
    "smeared_box_cox": _record(
        SmearedBoxCox,
        "power shift largest gap v_noise tilt held_out smearing",
        shift="offset",
        tilt="bias_correction",
    ),
    "catalogue": _record(SiteIndex, "rows keys order checksums"),
    "columns": _record(
        Columns,
        "geometry coordinates covariates trend time_kind exposure crs quadrature learner effects "
        "row_terms incomplete is_textbook layout shared",
    ),
    "contamination": _record(Contamination, "signs shares log_means log_stds"),
    "correlation": _record(
        Correlation, "range smoothness stretch axes elongations height shape share nested"
    ),
    "height": _record(Height, "covariate scale"),
    "hashed_folds": _record(HashedFolds, "columns place_hashes folds"),
    "layout": _record(Layout, "names dtypes labels"),
    "learner": _record(Learner, "members inputs layout folds link centre transform offset"),
    "row_folds": _record(RowFolds, "space columns points folds crossed cuts"),
    "covariates": _record(CovariateRange, "lower upper loadings"),
    "design": _record(
        Design,
        "columns observation rotation least_squares log_volume variance covariates areal_offsets "
        "regressor_means",
    ),
    "extended": _record(Extended, "space further starts ends scales"),
    "gaussian": _record(Gaussian, "degrees scales"),
    "knots": _record(Knots, "geometry resolutions normalised effects reaches"),
    "family": _record(
        Generalized,
        "name mean_y is_all_zero is_binary tilt held_out overdispersion",
        tilt="bias_correction",
    ),
    "matern_fine_scale": _record(
        MaternFineScale, "structures axes neighbours n_kriging shares_factors"
    ),
    "structure": _record(Structure, "smoothness shape azimuth dip plunge"),
    "mesh_field": _record(MeshField, "space level resolution is_lattice local_power sill"),
    "model": _record(
        Model, "support terms fine_scale observation parameters local_variance", support="domain"
    ),
    "neighbours": _record(NeighbourRule, "scales radius count is_stretched"),
    "parameter": _record(Parameter, "name value"),  # a saved one is held
    "plane": _record(Plane, "lower upper scales origin"),
    "posterior": _record(
        Posterior,
        "model design prior beta beta_root eta coupling precision catalogue spans kept_sites "
        "n_unkept beta_precision slope_stds readings at_unweighted suspects ranges_beyond "
        "v_missed",
        catalogue="site_index",
    ),
    "prior": _record(Prior, "precision log_determinant"),
    "quadrature": _record(Quadrature, "tags pointers offsets weights corners radii shares spacing"),
    "random_intercept": _record(
        RandomIntercept, "column mean_value mean_row levels centres radii eras noise_factors"
    ),
    "set_intercept": _record(
        SetIntercept, "column mean_value mean_row levels centres radii eras noise_factors"
    ),
    "spline": _record(Spline, "column mean_value mean_row knots bend"),
    "varying_slope": _record(VaryingSlope, "column mean_value mean_row mesh_field scale"),
    "resolution": _record(Resolution, "points spacing interior"),
    "rows": _record(Rows, "X y weight v_fine learnt shapes censoring"),
    "sites": _record(Sites, "keys points table weight v_fine row_basis"),
    "sphere": _record(Sphere, "meridian lower upper"),
    "stations": _record(Stations, "points tolerance"),
    "suspect_effects": _record(
        SuspectEffects, "sites site_variances places place_variances tolerance contamination"
    ),
    "support": _record(Domain, "geometry crs time_kind n_knots"),
    "surface": _record(
        VarianceSurface, "basis coefficients held_out block_bits scales_noise allowance layers"
    ),
    "layers": _record(Layers, "axis knots"),
    "unstructured_term": _record(Unstructured, "levels precision log_determinant"),
    "white_fine_scale": _record(WhiteFineScale, ""),
}
_NAMES = {record.cls: name for name, record in RECORDS.items()}


def require_readable(version: int) -> None:
    """Refuse what a later release has saved."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in format {version}, and this release of sklearn-frk reads "
            f"formats up to {FORMAT_VERSION}. Upgrade sklearn-frk to load it."
        )


def to_records(value: Any) -> Any:
    """Turn a value into records."""
    name = _NAMES.get(type(value))
    if name is not None:
        attributes = RECORDS[name].attributes
        return {"record": name} | {
            entry: to_records(getattr(value, attribute)) for entry, attribute in attributes.items()
        }
    if sparse.issparse(value):
        value = value.tocsr()
        arrays = value.data, value.indices, value.indptr
        return {"record": "csr", "arrays": arrays, "shape": value.shape}
    if isinstance(value, list | tuple):
        return type(value)(map(to_records, value))
    return np.asarray(value) if isinstance(value, np.ndarray) else value  # a memmap, for one


def from_records(value: Any) -> Any:
    """Turn records into a value."""
    if isinstance(value, list | tuple):
        return type(value)(map(from_records, value))
    if not isinstance(value, dict):
        return value
    if value["record"] == "csr":
        return sparse.csr_array(value["arrays"], shape=value["shape"])
    cls, attributes = RECORDS[value["record"]]
    return cls(
        **{name: from_records(value[entry]) for entry, name in attributes.items() if entry in value}
    )
