"""Maps of the means over cells, against ``predict`` on the same boxes."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler

from sklearn_frk import (
    FRKClassifier,
    FRKRegressor,
    GeneralizedFRKRegressor,
    HurdleRegressor,
    predict_grid,
)

from cases import wave_field

RNG = np.random.default_rng(0)
SITES = RNG.uniform(0, 10, (400, 2))
Y = wave_field(RNG, 3, 0.5, n_waves=400)(SITES) + RNG.normal(0, 0.1, 400)


def boxes_of(grid, crs=None):
    y, x = (grid[grid[name].attrs["bounds"]].values for name in grid["mean"].dims[:2])
    boxes = shapely.box(x[None, :, 0], y[:, None, 0], x[None, :, 1], y[:, None, 1])
    return geopandas.GeoSeries(boxes.ravel(), crs=crs)


def assert_alike(grid, mean, std, tolerance=0.05):
    """The means differ by a small part of their errors, and the errors by as small a share."""
    std = std.reshape(grid["std"].shape)
    assert np.sqrt(np.mean(((grid["mean"] - mean.reshape(std.shape)) / std) ** 2)) < 2 * tolerance
    assert np.sqrt(np.mean((grid["std"] / std - 1) ** 2)) < tolerance


@pytest.mark.parametrize("spacing", [0.1, 0.6, 1.5, 2.5])
@pytest.mark.parametrize("fine_scale", ["matern", "white"])
def test_cell_means_are_those_of_the_same_boxes(fine_scale, spacing):
    model = FRKRegressor(fine_scale=fine_scale).fit(SITES, Y)
    region = (2, 2 + 3 * spacing, 1, 1 + 3 * spacing) if spacing > 1 else (2, 5, 1, 3)
    grid = model.predict_grid(region, spacing, support="cell", quantiles=0.9, exceedance=0)
    boxes = boxes_of(grid)
    assert_alike(grid, *model.predict(boxes, return_std=True))
    assert_allclose(
        grid["quantiles"].values.ravel(), model.predict_quantiles(boxes, 0.9)[:, 0], atol=0.1
    )
    assert grid["std"].mean() < model.predict_grid(region, spacing)["std"].mean()


@pytest.mark.parametrize("spacing", [5, 30])
def test_on_the_globe_cells_end_at_the_poles_and_are_weighted_by_area(spacing):
    sites = np.column_stack([36 * SITES[:, 0] - 180, np.degrees(np.arcsin(SITES[:, 1] / 5 - 1))])
    y = np.sin(np.radians(3 * sites[:, 1])) + np.sin(np.radians(2 * sites[:, 0])) + Y / 3
    model = FRKRegressor(metric="great_circle", fine_scale="matern").fit(sites, y)
    grid = model.predict_grid((150, 210, 30, 90), spacing, support="cell")
    assert grid["lat_bnds"].max() == 90
    assert_alike(grid, *model.predict(boxes_of(grid, 4326), return_std=True))


def test_a_model_of_polygons_maps_cells_too():
    footprints = geopandas.GeoSeries.from_xy(*SITES[:150].T).buffer(0.3, cap_style="square")
    model = FRKRegressor().fit(footprints, Y[:150])
    grid = model.predict_grid((2, 5, 1, 3), 0.4, support="cell")
    assert_alike(grid, *model.predict(boxes_of(grid), return_std=True))


@pytest.mark.parametrize("spacing", [0.4, 2.5])
@pytest.mark.parametrize("kind", ["power", "poisson", "presence"])
@pytest.mark.mostly_slow
def test_cell_means_of_amounts_counts_and_chances(kind, spacing):
    model, y = {
        "power": (FRKRegressor(power=0), np.exp(Y)),
        "poisson": (GeneralizedFRKRegressor(), RNG.poisson(5 * np.exp(Y))),
        "presence": (FRKClassifier(), Y > 0),
    }[kind]
    grid = model.fit(SITES, y).predict_grid((2, 7, 1, 6), spacing, support="cell")
    assert_alike(
        grid, *model._at(boxes_of(grid)).moments(), tolerance=0.2 if kind == "presence" else 0.1
    )


@pytest.mark.parametrize("spacing", [0.5, 3])
def test_a_block_model_has_the_means_of_points_that_fill_its_blocks(spacing):
    rng = np.random.default_rng(1)
    X = np.column_stack([SITES, rng.uniform(0, 10, 400)])
    y = wave_field(rng, 6, 1.5, np.ones(3))(X) + rng.normal(0, 0.05, 400)
    model = FRKRegressor(coords=[0, 1, 2], fine_scale="matern").fit(X, y)
    grid = model.predict_grid([3, 3 + spacing] * 3, spacing, support="cell")
    assert grid["mean"].attrs["cell_methods"] == "area: z: mean"
    centres = np.stack(np.meshgrid(grid["z"], grid["y"], grid["x"], indexing="ij")[::-1], axis=-1)
    within = (np.indices((12, 12, 12)).reshape(3, -1).T - 5.5) / 12 * spacing
    points = (centres.reshape(-1, 1, 3) + within).reshape(-1, 3)
    assert_alike(grid, *model.predict_blocks(points, np.arange(8).repeat(12**3), return_std=True))


def test_on_a_line_with_time():
    X = np.column_stack([SITES[:, 0], np.arange(400) % 4])
    model = FRKRegressor(coords=[0], time=1).fit(X, np.sin(X.sum(axis=1)) + Y / 9)
    grid = model.predict_grid((2, 6), 2, times=[1, 2], support="cell")
    exact = np.sin(grid["time"] + grid["x"]) * np.sin(1)
    assert_allclose(grid["mean"], exact, atol=0.1)


def test_a_pipelines_cells_are_in_its_input_units():
    stretched = SITES * [100, 1] + 50
    pipeline = make_pipeline(MinMaxScaler((0, 10)), FRKRegressor()).fit(stretched, Y)
    grid = predict_grid(pipeline, (250, 550, 51, 53), (0.5, 50), support="cell")
    scaler, model = pipeline
    scaled = shapely.transform(boxes_of(grid).values, scaler.transform)
    assert_alike(grid, *model.predict(geopandas.GeoSeries(scaled), return_std=True))


def test_cells_of_a_raster_in_another_crs():
    points = geopandas.GeoSeries.from_xy(*(SITES * 1000 + [5e5, 5e6]).T, crs=32632)
    model = FRKRegressor().fit(points, Y)
    lon, lat = 9.02 + 0.005 * np.arange(6), 45.2 - 0.004 * np.arange(5)
    like = xarray.DataArray(np.zeros((5, 6)), {"y": lat, "x": lon}, attrs={"crs": "EPSG:4326"})
    grid = model.predict_grid(like=like, support="cell")
    assert_alike(grid, *model.predict(boxes_of(grid, 4326), return_std=True))


def test_the_file_says_what_it_holds_and_which_model_made_it(tmp_path):
    y = pd.Series(Y, name="tas")
    y.attrs["units"] = "K"
    model = FRKRegressor(n_knots=90).fit(pd.DataFrame(SITES, columns=["lon", "lat"]), y)
    model.predict_grid(spacing=1, support="cell", quantiles=0.5).to_netcdf(tmp_path / "means.nc")
    with xarray.open_dataset(tmp_path / "means.nc") as grid:
        assert "FRKRegressor(n_knots=90)" in grid.attrs["source"]
        assert grid["mean"].attrs["ancillary_variables"] == "std"
        for name in ("mean", "std", "quantiles"):
            assert grid[name].attrs["cell_methods"] == "area: mean"
            assert grid[name].attrs["units"] == "K"
        assert_allclose(
            grid[grid["lon"].attrs["bounds"]], grid["lon"].values[:, None] + [-0.5, 0.5]
        )


def test_what_has_no_cell_means_is_refused():
    with pytest.raises(ValueError, match="support"):
        FRKRegressor().fit(SITES, Y).predict_grid(support="area")
    with pytest.raises(ValueError, match="only one cell"):
        FRKRegressor().fit(SITES, Y).predict_grid(shape=(1, 5), support="cell")
    with pytest.raises(ValueError, match="support='point'"):
        HurdleRegressor().fit(SITES, Y.clip(0)).predict_grid(shape=(3, 3), support="cell")
