"""Polygons and lines keep their course in another CRS, and round the globe."""

import numpy as np
import pytest
import shapely
from geopandas import GeoSeries
from numpy.testing import assert_allclose, assert_array_equal
from shapely import LineString, MultiPoint, MultiPolygon, Point, Polygon, box

from sklearn_frk import FRKRegressor
from sklearn_frk._input.shapes import checked_parts, reprojected

pytestmark = pytest.mark.filterwarnings("ignore:No spatial signal")
ALBERS = 5070
PACIFIC = 3832
ARCTIC = 3413
EQUAL_EARTH = 8857
QUICK = {"n_knots": 40, "b_bounds": "fixed"}


def parts_in(target, shape, source=4326):
    """The parts of a shape as a model in the target CRS takes them."""
    moved = reprojected(GeoSeries([shape], crs=source), target, "X", target == 4326)
    return checked_parts(np.asarray(moved.array), moved.index, target == 4326)[0]


def finely(target, shape, source=4326):
    return GeoSeries([shape], crs=source).segmentize(shape.length / 3000).to_crs(target)[0]


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform([-125, 25], [-67, 52], (200, 2)).T
    stations = GeoSeries.from_xy(lon, lat, crs=4326).to_crs(ALBERS)
    return FRKRegressor(**QUICK).fit(stations, lat + np.sin(lon / 5) + rng.normal(0, 0.1, 200))


def test_means_are_over_the_shapes_as_they_are_in_their_own_crs(model):
    shapes = [
        box(-120, 35, -75, 45) - box(-110, 36, -80, 37),
        LineString([(-120, 40), (-75, 40)]),
        MultiPolygon([box(-120, 30, -80, 31), box(-100, 45, -99, 46)]),
        Point(-100, 40),
        MultiPoint([(-100, 40), (-90, 30)]),
    ]
    given = GeoSeries(shapes, crs=4326)
    assert_allclose(model.predict(given), model.predict(given.segmentize(0.05)), atol=0.01)
    assert_allclose(model.predict(given)[1], 40, atol=0.3)  # the parallel that the line follows


def test_a_region_keeps_to_its_parallels(model):
    grid = model.predict_grid(GeoSeries([box(-120, 35, -75, 45)], crs=4326), shape=(30, 30))
    nodes = GeoSeries.from_xy(*map(np.ravel, np.meshgrid(grid["x"], grid["y"])), crs=ALBERS)
    nodes = nodes.to_crs(4326)
    shown = grid["mean"].notnull().values.ravel()
    assert shown[nodes.within(box(-119.98, 35.02, -75.02, 44.98))].all()
    assert nodes[shown].within(box(-120.02, 34.98, -74.98, 45.02)).all()


def test_training_polygons_that_go_onto_the_sphere():
    west, south = np.mgrid[-2e6:2e6:1e6, 5e5:3e6:5e5].reshape(2, -1)
    cells = GeoSeries(shapely.box(west, south, west + 1e6, south + 5e5), crs=ALBERS)
    y = np.sin(west / 1e6) + np.cos(south / 5e5)
    model = FRKRegressor(metric="great_circle", noise_variance=0, **QUICK)
    places = cells.centroid.translate(2e5, 1e5)
    expected = model.fit(cells.segmentize(1e4).to_crs(4326), y).predict(places)
    assert_allclose(model.fit(cells, y).predict(places), expected, atol=0.01)
    assert_allclose(model.predict(cells), y, atol=1e-6)


@pytest.mark.parametrize(
    ("target", "shape", "meant"),
    [
        (PACIFIC, box(179, -18, 180, -16) | box(-180, -18, -179, -16), box(179, -18, 181, -16)),
        (PACIFIC, box(179, -18, -179, -16), box(179, -18, 181, -16)),
        (EQUAL_EARTH, box(-180, -60, 180, 60), None),
        ("ESRI:54009", box(-180, -90, 180, 90), None),
        (EQUAL_EARTH, Polygon([(-60, -60), (60, 60), (60, -60)]), None),
    ],
)
def test_shapes_at_the_date_line_and_across_the_equator(target, shape, meant):
    meant = finely(target, meant or shape)
    assert (shapely.union_all(parts_in(target, shape)) ^ meant).area < 1e-3 * meant.area


@pytest.mark.parametrize(
    ("shape", "north"),
    [
        (box(-180, 70, 180, 80), 80),
        (box(-180, 70, 180, 90), 90),
        (Polygon([(0, 70), (120, 70), (-120, 70)]), 90),
    ],
)
def test_bands_and_caps_suit_a_polar_projection(shape, north):
    radii = GeoSeries.from_xy([0, 0], [70, north], crs=4326).to_crs(ARCTIC).distance(Point(0, 0))
    area = shapely.area(parts_in(ARCTIC, shape)).sum()
    assert_allclose(area, np.pi * (radii[0] ** 2 - radii[1] ** 2), rtol=1e-3)


@pytest.mark.parametrize(("source", "west", "east"), [(PACIFIC, 160, 230), (3857, -179.9, 179.9)])
def test_a_wide_projected_box_goes_the_right_way_round(source, west, east):
    corners = GeoSeries.from_xy([west, east], [-50, 50], crs=4326).to_crs(source)
    (part,) = parts_in(4326, box(*corners.total_bounds), source)
    assert_allclose(part.area, 100 * (east - west))
    assert_allclose(np.cos(np.radians(part.centroid.x - (west + east) / 2)), 1)


def test_small_shapes_gain_no_vertices():
    (part,) = parts_in(ALBERS, shape := box(-100, 40, -99.9, 40.1))
    assert part.equals_exact(GeoSeries([shape], crs=4326).to_crs(ALBERS)[0], 1e-6)


def test_what_a_projection_tears_or_was_invalid_is_refused():
    with pytest.raises(ValueError, match="over the edge of that map"):
        parts_in(EQUAL_EARTH, box(170, 0, 190, 10))
    with pytest.raises(ValueError, match="invalid geometry"):
        parts_in(ALBERS, MultiPolygon([box(-100, 40, -98, 42), box(-99, 41, -97, 43)]))


def on_sphere(shape):
    return checked_parts(np.array([shape]), np.arange(1), True)[0][0]


@pytest.mark.parametrize(
    "shape", [box(-179.9, -60, 179.9, 60), box(170, -60, -170, 60), box(-100, 0, 100, 5)]
)
def test_a_polygon_that_could_go_either_way_round_is_refused(shape):
    with pytest.raises(ValueError, match=r"more than 180°.*segmentize"):
        on_sphere(shape)
    with pytest.raises(ValueError, match=r"more than 180°.*segmentize"):
        parts_in(PACIFIC, shape)
    assert on_sphere(shape.segmentize(90)).equals(shape)


def test_a_long_edge_is_refused_on_a_map_that_ends_at_the_date_line():
    line = LineString([(-100, 0), (100, 0)])
    with pytest.raises(ValueError, match="more than 180°"):
        parts_in(3857, line)
    (part,) = parts_in(3857, line.segmentize(90))
    assert_allclose(part.length, np.radians(200) * 6378137)
    halves = shapely.MultiLineString([[(100, 0), (180, 0)], [(-180, 0), (-100, 0)]])
    assert_allclose(shapely.length(parts_in(3857, halves)).sum(), np.radians(160) * 6378137)


def test_what_is_plainly_meant_is_accepted():
    assert on_sphere(box(-179, 10, 179, 12)).area == 4
    ocean = box(-170, -60, 170, 60) - box(0, 0, 10, 10)
    assert on_sphere(ocean).equals(ocean)
    track = LineString([(170, 0), (180, 0), (-180, 0), (-170, 0)])
    assert_array_equal(on_sphere(track).bounds, [170, 0, 190, 0])
    coast = [(lon, -70) for lon in np.linspace(-179.99, 179.99, 9)]
    continent = Polygon([*coast, (179.99, -90), (-179.99, -90)])
    assert on_sphere(continent).equals(continent)


def test_the_moon_is_not_taken_for_the_earth():
    lon, lat = np.random.default_rng(0).uniform(0, 10, (2, 60))
    craters = GeoSeries.from_xy(lon, lat, crs="+proj=longlat +R=1737400")
    with pytest.raises(ValueError, match=r"not of the Earth.* 0\.2727 km"):
        FRKRegressor(**QUICK).fit(craters, np.sin(lon))
    craters = craters.set_crs(None, allow_override=True)
    model = FRKRegressor(metric="great_circle", **QUICK).fit(craters, np.sin(lon))
    assert model.score(craters, np.sin(lon)) > 0.9
