import numpy as np
import pandas as pd
import pytest
from geopandas import GeoSeries
from sklearn.model_selection import GridSearchCV, PredefinedSplit, cross_validate

from sklearn_frk import FRKRegressor, GeneralizedFRKRegressor
from sklearn_frk.metrics import coverage

pytestmark = pytest.mark.realdata


@pytest.fixture
def stations(data_folder):
    frame = pd.read_csv(data_folder / "us_temperature_1990_04.csv")
    return frame[["lon", "lat", "elev"]], frame["tmean"], PredefinedSplit(frame["fold"])


@pytest.mark.filterwarnings(
    "ignore:noise_variance=2.059", "error::sklearn.exceptions.ConvergenceWarning"
)
@pytest.mark.slow
def test_the_papers_model(stations):
    X, y, folds = stations
    model = FRKRegressor(
        covariance="unstructured", n_knots=369, metric="great_circle", noise_variance=2.059
    )
    search = GridSearchCV(
        model,
        {"n_resolutions": [1, 2, 3, 4]},
        scoring="neg_mean_squared_error",
        cv=folds,
        error_score="raise",
    )
    mspe = -search.fit(X, y).cv_results_["mean_test_score"]
    assert mspe.max() <= 0.83
    assert mspe.min() <= 0.81


@pytest.mark.slow
def test_the_default(stations):
    X, y, folds = stations
    scores = cross_validate(
        FRKRegressor(metric="great_circle"), X, y, cv=folds, scoring="neg_mean_squared_error"
    )
    assert -np.mean(scores["test_score"]) <= 0.728


@pytest.mark.filterwarnings("ignore:y is never negative")
@pytest.mark.parametrize(
    ("model", "most"), [(FRKRegressor(), 80), (GeneralizedFRKRegressor(family="box_cox"), 77)]
)
@pytest.mark.filterwarnings("ignore:.*identical to another", "ignore:.*gross errors")
def test_spikes_of_lead_do_not_spoil_the_map(data_folder, model, most):
    table = pd.read_csv(data_folder / "geochem_pb.csv.gz")
    X = table.loc[:, :"pb"].iloc[:, :-1]
    y = table["pb"]
    is_train = table["split"] == "train"
    model.set_params(metric="great_circle").fit(X[is_train], y[is_train])
    assert np.sqrt(np.mean((model.predict(X[~is_train]) - y[~is_train]) ** 2)) <= most


def test_bostons_towns_give_its_tracts(data_folder):
    table = pd.read_csv(data_folder / "boston_towns_to_tracts.csv.gz")
    shapes = GeoSeries.from_wkt(table["wkt"])
    y = table["log_value"]
    is_town = table["split"] == "train"
    model = FRKRegressor().fit(shapes[is_town], y[is_town])
    mean, std = model.predict(shapes[~is_town], return_std=True, include_noise=True)
    assert np.sqrt(np.mean((mean - y[~is_town]) ** 2)) <= 0.245
    assert 0.90 <= coverage(y[~is_town], mean, std) <= 0.99
