"""Pickles are plain, and those of past releases still open.

Run this file, with tests/ on PYTHONPATH, to write the current format's pickle.
Never overwrite or delete an older one.
"""

import lzma
import pickle
import pickletools
import re
from collections import Counter
from copy import copy
from dataclasses import fields, replace
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from geopandas import GeoDataFrame, GeoSeries
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

from sklearn_frk import (
    CokrigingRegressor,
    FRKClassifier,
    FRKRegressor,
    GeneralizedFRKRegressor,
    HurdleRegressor,
    StackedFRKRegressor,
    Variogram,
)
from sklearn_frk._parameters import Parameter
from sklearn_frk._saved.schema import FORMAT_VERSION, RECORDS

from cases import make_case
from sizes import set_sizes

pytestmark = pytest.mark.filterwarnings(
    "ignore:No spatial signal", "ignore:This model has", "ignore:.*no training row had"
)
SAVED = Path(__file__).parent


def fitted_models():
    """Between them, every kind of record that a pickle can hold."""
    X, y, _ = make_case(n=60)
    yield (
        FRKRegressor(n_knots=215, b=(1.2, 1.2), b_bounds="fixed").fit(
            sparse.csr_array(X), y, np.arange(60) % 3
        ),
        X,
    )
    yield FRKRegressor(n_knots=40, fine_scale="matern", anisotropy=True).fit(X, y), X
    nested = Variogram(1, (2, 4), azimuth=30, shape="spherical") + Variogram(0.1, shape="white")
    yield FRKRegressor(covariance=nested).fit(X, y), X
    uneven = y + np.random.default_rng(0).normal(0, 0.1 + 3 * (X[:, 0] > 5))
    yield FRKRegressor(n_knots=40, local_variance=True).fit(X, uneven), X
    gappy = np.column_stack([y, np.where(np.arange(60) % 2, np.nan, y**2)])
    yield CokrigingRegressor(FRKRegressor(n_knots=40)).fit(X, gappy), X
    yield FRKClassifier(n_knots=40).fit(X, np.where(y > 3, "wet", "dry")), X
    effort = np.column_stack([X, 1 + np.arange(60) % 3])
    amounts = np.maximum(y - 2, 0)
    yield (
        GeneralizedFRKRegressor(n_knots=40, family="tweedie", exposure=3).fit(effort, amounts),
        effort,
    )
    yield GeneralizedFRKRegressor(n_knots=40, family="box_cox").fit(X, amounts), X
    with pytest.warns(UserWarning, match="gross errors"):
        mistyped = FRKRegressor(n_knots=40).fit(X, y + 99 * (np.arange(60) == 2))
    yield mistyped, X
    timed = np.column_stack([X[np.arange(60) % 12], np.arange(60) // 12])
    yield FRKRegressor(n_knots=40, time=3).fit(timed, y), timed
    crews = np.column_stack([timed, (np.arange(60) // 12 + np.arange(60) % 2) // 2])
    yield FRKRegressor(n_knots=40, time=3, effects={4: "group"}).fit(crews, y), crews
    yield FRKRegressor(n_knots=40, power=0.5).fit(X, amounts), X
    section = X * [1, 1e-3, 1]
    yield FRKRegressor(n_knots=40, coords=[0, 1, 2]).fit(section, y), section
    shapes = GeoSeries.from_xy(*X[:, :2].T, crs=32632).buffer(0.4, cap_style="square")
    areas = GeoDataFrame({"cover": X[:, 2]}, geometry=shapes)
    yield FRKRegressor(n_knots=40, noise_variance=0.1).fit(areas, y), X
    model = FRKRegressor(covariance=Variogram(range=(2, 3), azimuth=20)).fit(X, y)
    yield model, X
    learnt = FRKRegressor(n_knots=40).fit(X, y).covariance_
    yield FRKRegressor(covariance=learnt).fit(X[:30], y[:30]), X
    yield FRKRegressor(n_knots=40, mean=LinearRegression()).fit(X, y), X
    kinds = np.column_stack([X, np.arange(60) % 4, np.cos(np.arange(60))])
    effects = {2: "varying", 3: "group", 4: "smooth"}
    yield FRKRegressor(n_knots=40, effects=effects).fit(kinds, y + kinds[:, 3]), kinds
    yield FRKRegressor(n_knots=40).fit(X, np.maximum(y, 2), left_censored=y < 2), X
    yield HurdleRegressor(GeneralizedFRKRegressor(family="gamma", n_knots=40)).fit(X, amounts), X
    wide = np.random.default_rng(0).uniform(0, 10, (200, 4))
    jumps = np.sin(wide[:, 0]) + 4 * ((wide[:, 2] > 5) == (wide[:, 3] > 5)) * wide[:, 3]
    stacked = StackedFRKRegressor(FRKRegressor(n_knots=40, robust=False)).fit(wide, jumps)
    assert stacked.weights_[0] < 1
    yield stacked, wide
    rng = np.random.default_rng(0)
    casts = np.column_stack([rng.uniform(0, 9, (30, 2)).repeat(8, 0), np.tile(np.arange(8.0), 30)])
    oxygen = np.sin(casts[:, 0]) + rng.normal(0, 0.1 + 2 * (casts[:, 2] < 3))
    yield FRKRegressor(n_knots=60, coords=[0, 1, 2], local_variance=True).fit(casts, oxygen), casts
    kits = np.column_stack([wide[:, :2], np.arange(200) % 2, wide[:, :2] // 2.5 @ [0.4, 0.1]])
    measured = np.sin(wide[:, 0]) + np.sin(90 * kits[:, 3]) + rng.normal(0, 0.1 + kits[:, 2])
    yield FRKRegressor(n_knots=40, effects={2: "group"}).fit(kits, measured), kits
    yield FRKRegressor(n_knots=40).fit(X, np.column_stack([y, 30 * np.sin(y)])), X
    yield FRKRegressor(n_knots=40, time=3).fit(timed, y).compact(), timed
    counts = rng.poisson(rng.gamma(2, 10 + 5 * np.sin(casts[:, 0])))
    yield GeneralizedFRKRegressor(n_knots=40).fit(casts[:, :2], counts), casts[:, :2]
    hills = np.random.default_rng(0).uniform(0, [10, 10, 900], (150, 3))
    yield FRKRegressor(n_knots=40).fit(hills, np.sin(hills @ [0.3, 0.2, 0.01])), hills
    with dask.config.set(scheduler="threads"), pytest.MonkeyPatch.context() as patch:
        set_sizes(patch, sampled_sites=40)
        on_dask = FRKRegressor(n_knots=40, fine_scale="matern").fit(da.from_array(X), y)
    yield copy(on_dask), X  # which has gathered its tiles
    X, y, options = make_case("date line", n=60)
    yield FRKRegressor(n_knots=40, fine_scale="matern", **options).fit(X, y), X
    yield (
        FRKRegressor(covariance="unstructured", n_knots=15, **options).fit(
            X, np.column_stack([y, -y])
        ),
        X,
    )


def answers(model, X):
    places = np.vstack([X[:5], X[:5] + 0.1, X[:1] + 4 * np.eye(1, X.shape[1])])
    if isinstance(model, CokrigingRegressor | StackedFRKRegressor):
        return model.predict(places, return_std=True, include_noise=True)
    if isinstance(model, HurdleRegressor):
        return model.predict(places, return_std=True)
    if model.crs_ is not None:
        shapes = GeoSeries.from_xy(*places[:, :2].T, crs=32632).buffer(0.4, cap_style="square")
        places = GeoDataFrame({"cover": places[:, 2]}, geometry=shapes)
    if not isinstance(model, FRKRegressor):
        noisy = {} if isinstance(model, FRKClassifier) else {"include_noise": True}
        return [
            *model.predict_latent(places, return_std=True),
            model.predict_quantiles(places, [0.2, 0.9], **noisy),
            model.predict(places) if noisy else model.predict(places) == "wet",
            model.K_[0],
            model.coef_,
        ]
    return [
        *model.predict(places, return_std=True),
        *(model.loo_predict(return_std=True) if model._posterior.site_index else ()),
        model.K_[0] if model.knots_ else model.variogram_.sill,
        model.coef_,
        model.b_,
    ]


def summary_of(model):
    return "".join(part.summary() for part in getattr(model, "estimators_", [model]))


def numbers_in(text):
    return Counter(re.findall(r"(?<![\w.])-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?", text))


def assert_whole(model, X, expected, summary):
    for loaded, original in zip(answers(model, X), expected, strict=True):
        assert_allclose(loaded, original, rtol=1e-8, atol=1e-10)
    assert numbers_in(summary) <= numbers_in(summary_of(model))
    assert model.get_params(deep=False).keys() == type(model)().get_params().keys()


@pytest.mark.filterwarnings("ignore:.*lie far outside", "ignore:This model has")
def test_a_pickle_is_exact_and_names_no_private_class():
    for model, X in fitted_models():
        data = pickle.dumps(model, protocol=2)  # this protocol spells out each global
        named = {name for code, name, _ in pickletools.genops(data) if code.name == "GLOBAL"}
        foreign = {
            name
            for name in named
            if not name.startswith(("numpy", "sklearn.", "_codecs", "__builtin__"))
        }
        given = getattr(model, "covariance", getattr(model, "estimator", ""))
        public = [model] if isinstance(given, str) else [model, given]
        public += [model.amount_, model.presence_] if isinstance(model, HurdleRegressor) else []
        assert foreign == {f"sklearn_frk {type(value).__name__}" for value in public}
        for loaded, original in zip(answers(pickle.loads(data), X), answers(model, X), strict=True):
            assert_array_equal(loaded, original)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.filterwarnings("ignore:.*lie far outside", "ignore:This model has")
def test_a_saved_model_of_each_format_opens_whole(version):
    for model, X, expected, summary in pickle.loads(
        (SAVED / f"format_{version}.pickle").read_bytes()
    ):
        assert_whole(model, X, expected, summary)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.filterwarnings("ignore:.*lie far outside", "ignore:.*gross errors", "ignore:The given")
def test_the_covariance_of_a_saved_model_can_be_reused(version, request, monkeypatch):
    if version < 5:  # as those releases had
        request.getfixturevalue("flat_slopes")
        monkeypatch.setattr("sklearn_frk._fitting.estimate._ranges_beyond", lambda *_: ())
        monkeypatch.setattr("sklearn_frk._fitting.fit.with_learners_miss", lambda own, *_: own)
        set_sizes(monkeypatch, field_scale_error=1e9)
    for model, X, *_ in pickle.loads((SAVED / f"format_{version}.pickle").read_bytes()):
        # Areas are not kept as shapes, and a new fit lays knots in time by the present rule.
        is_plain = isinstance(model, FRKRegressor) and model.crs_ is None and model.time is None
        has_other_folds = version == 3 and getattr(model, "mean", None) is not None
        is_plain = is_plain and not has_other_folds and model._posterior.readings is None
        if is_plain and model._posterior.site_index:
            rows = model._posterior.site_index.rows
            rows = replace(rows, X=rows.X[:, : model.n_features_in_])
            again = clone(model).set_params(covariance=model.covariance_)
            again.fit(rows.X, rows.y.reshape(-1, *model._field_shape), rows.weight)
            assert_allclose(again.predict(X + 0.1, True), model.predict(X + 0.1, True), atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*lie far outside", "ignore:This model has")
def test_every_kind_of_model_that_the_first_release_wrote_opens_whole():
    saved = pickle.loads(lzma.decompress((SAVED / "format_1_variety.pickle.xz").read_bytes()))
    assert len(saved["fitted"]) == 14  # both forms of K: five geometries, own knots and a 2-D y
    for record in saved["fitted"].values():
        assert_whole(*record)
        assert record[0].fine_scale == record[0].fine_scale_ == "white"
        assert record[0].local_variance is record[0].local_variance_ is False
        if record[0].n_features_in_ > record[0].knots_[0].shape[1]:
            with pytest.warns(UserWarning, match="Covariates lie far outside"):
                record[0].predict(record[1] + 100 * np.eye(record[1].shape[1])[-1])
    model, X, expected = saved["on dask"]
    assert_allclose(model.predict(X, return_std=True), expected, rtol=1e-8)
    assert (saved["unfitted"].n_resolutions, saved["unfitted"].b) == (3, 1.2)


def test_the_schema_saves_every_field_but_the_tiles_and_how_a_parameter_is_searched_for():
    of_tiles = {"tiles", "fetched_sites", "supports"}  # Dask has no areas
    of_fitting = {"slopes", "unseen", "weight_unit", "rough_share", "ties_are_replicates"}
    for cls, attributes in RECORDS.values():
        kept = {part.name for part in fields(cls) if part.init and not part.name.startswith("_")}
        assert kept - set(attributes.values()) <= of_tiles | of_fitting or cls is Parameter


def test_a_newer_format_is_refused():
    state = FRKRegressor().__getstate__() | {"format_version": FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match="Upgrade sklearn-frk"):
        FRKRegressor().__setstate__(state)


if __name__ == "__main__":
    SAVED.mkdir(exist_ok=True)
    with (SAVED / f"format_{FORMAT_VERSION}.pickle").open("xb") as file:
        saved = [(model, X, answers(model, X), summary_of(model)) for model, X in fitted_models()]
        pickle.dump(saved, file, protocol=4)
