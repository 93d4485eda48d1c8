import numpy as np
import pytest

from sklearn_frk import FRKRegressor
from sklearn_frk._basis.knot_layout import Footprint, LayoutRule, lay_knots
from sklearn_frk._geometry import Plane

from cases import GEOMETRIES, make_case
from dense import distances

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def knots_for(X, y, **options):
    return FRKRegressor(b_bounds="fixed", max_iter=1, **options).fit(X, y).knots_


def nearest(knots, metric="euclidean"):
    return np.sort(distances(knots, knots, metric), axis=1)[:, 1]


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize(
    ("n_resolutions", "n_knots"), [(1, 25), (2, 55), (2, 150), (3, 200), (4, 369)]
)
@pytest.mark.mostly_slow
def test_count_is_met_and_lattices_are_regular(form, geometry, n_resolutions, n_knots):
    X, y, options = make_case(geometry, n=400)
    knots = knots_for(
        X, y, covariance=form, n_resolutions=n_resolutions, n_knots=n_knots, **options
    )
    assert len(knots) == n_resolutions
    assert sum(map(len, knots)) == pytest.approx(n_knots, rel=0.1)
    spacings = [nearest(level, options["metric"]) for level in knots]
    assert np.median(spacings[-1]) < 1.25 * spacings[-1].min()
    assert spacings[-1].min() <= spacings[0].min()
    assert (
        distances(X[:, :-1], knots[-1], options["metric"]).min(axis=1).max()
        < 1.3 * spacings[-1].min()
    )


def test_the_planar_lattice_is_triangular(form):
    X, y, _ = make_case()
    (knots,) = knots_for(X, y, covariance=form, n_resolutions=1, n_knots=100)
    between = distances(knots, knots, "euclidean")
    assert np.isclose(between, nearest(knots).min()).sum(axis=1).max() == 6


@pytest.mark.parametrize("layout", ["clusters", "track", "strip", "ring"])
@pytest.mark.slow
def test_knots_follow_the_footprint(form, layout):
    rng = np.random.default_rng(0)
    t = rng.random(1500)
    X = {
        "clusters": rng.random((6, 2))[rng.integers(6, size=1500)]
        + rng.normal(0, 0.004, (1500, 2)),
        "track": np.column_stack([t, 0.4 * np.sin(9 * t)]),
        "strip": np.column_stack([t, t + 0.005 * rng.random(1500)]),
        "ring": np.column_stack([np.cos(7 * t), np.sin(7 * t)]) / 2,
    }[layout]
    hidden = np.sin(70 * X[:, 0]) + np.cos(60 * X[:, 1])
    model = FRKRegressor(covariance=form, n_knots=200 if form == "unstructured" else "auto")
    y = hidden[:1200] + rng.normal(0, 0.1, 1200)
    assert model.fit(X[:1200], y).score(X[1200:], hidden[1200:]) > 0.98
    model.set_params(fine_scale="white").fit(X[:1200], y)
    fine = model.knots_[-1]
    assert nearest(fine).min() < 0.6 / np.sqrt(len(fine))  # far finer than over the bounding box
    assert model.score(X[1200:], hidden[1200:]) > 0.98


def test_auto_spends_fewer_knots_on_noisy_data():
    quiet, noisy = (
        knots_for(*make_case(n=2500, noise=noise)[:2], fine_scale="white") for noise in (0, 2)
    )
    assert 2 * len(noisy[-1]) < len(quiet[-1])


def test_no_seam_at_the_date_line_or_the_poles(form):
    X, y, options = make_case("globe", n=600)
    model = FRKRegressor(covariance=form, n_knots=300, **options).fit(X, y)
    lon = np.arange(-180, 180.01, 0.02)
    for lat in (-50, 0, 70):
        for values in model.predict(
            np.column_stack([lon, 0 * lon + lat, 0 * lon]), return_std=True
        ):
            assert values[0] == pytest.approx(values[-1], abs=1e-9)
            assert np.abs(np.diff(values)).max() < 0.01
    for lat in (-90, 90, 89.9999):
        around = model.predict(np.column_stack([lon, 0 * lon + lat, 0 * lon]), return_std=True)
        assert np.ptp(around, axis=1).max() < 1e-4


@pytest.mark.parametrize("centre", [(3, 7), (5, 5), (6.2, 3.4), (4.4, 6.1)])
@pytest.mark.parametrize("radius", [0.7, 0.8, 0.9])
def test_a_mesh_has_no_small_hole(centre, radius):
    """The standard error would show spokes about it."""
    points = np.random.default_rng(0).uniform(0, 10, (6000, 2))
    points = points[np.linalg.norm(points - centre, axis=1) > radius]
    footprint = Footprint(
        Plane(np.zeros(2), np.full(2, 10.0), origin=np.zeros(2)), points, points[:0]
    )
    (level,) = lay_knots(footprint, 1300, 1, LayoutRule(8.0, 2.0, True)).resolutions
    around = centre + np.random.default_rng(1).uniform(-1, 1, (2000, 2))
    assert level.tree.query(around)[0].max() < 0.58 * level.spacing
