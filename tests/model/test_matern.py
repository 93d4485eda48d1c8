"""The Matérn model's precision and derivatives."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import kv

from sklearn_frk import FRKRegressor
from sklearn_frk._basis.bisquare import Basis
from sklearn_frk._basis.mesh import Mesh
from sklearn_frk._fitting.choices.variances import learn_surface
from sklearn_frk._model.fine_scale.correlated_delta import Structure
from sklearn_frk._model.terms.mesh_field import MaternField

from cases import finite_differences, first_of, make_case, moved, square_knots
from dense import matern, vecchia
from sizes import set_sizes


def started(X, y, weight=None, smoothness=None, **options):
    fine_scale = "matern" if smoothness else "white"
    estimator = FRKRegressor(fine_scale=fine_scale, anisotropy=True, **options)
    model, objective = first_of(estimator, X, y, weight)
    if smoothness:
        structures = (Structure(smoothness),)
        model = model.replace(fine_scale=replace(model.fine_scale, structures=structures))
        model = model.at({"delta.variance": 0.3, "noise.variance": 0.05})
    return model, objective


@pytest.mark.parametrize(
    ("geometry", "variant"),
    [(geometry, "plain") for geometry in ("line", "plane", "volume", "date line", "globe")]
    + [
        ("plane", variant)
        for variant in (
            "weights",
            "repeats",
            "known noise",
            "fields",
            "own b",
            "own knots",
            "chunks",
            "local",
            "time",
        )
    ]
    + [("date line", "time and height")],
)
@pytest.mark.parametrize("is_white", [True, False])
@pytest.mark.mostly_slow
@pytest.mark.filterwarnings("ignore:The columns of y share")
@pytest.mark.usefixtures("converged_slopes")
def test_gradient_agrees_with_finite_differences(geometry, variant, is_white, monkeypatch):
    smoothness = None if is_white else 0.5 + len(geometry + variant) % 3  # each one in turn
    if variant == "chunks":
        set_sizes(monkeypatch, site_chunk=70, vecchia_chunk=70)
    X, y, options = make_case(geometry, n=250)
    rng = np.random.default_rng(0)
    weight = rng.uniform(0.3, 3, 250) if variant in ("weights", "known noise") else None
    options |= {
        "known noise": {"noise_variance": 0.05},
        "own b": {"b": (1.7, 1.2)},
        "own knots": {"knots": [square_knots(4, 3), square_knots(18, 13)]},
    }.get(variant, {})
    if variant == "repeats":
        X[:40, :2] = X[40:80, :2]
    if variant.startswith("time"):
        X = np.column_stack([X[np.arange(250) % 50], np.arange(250) // 50 + rng.random(250)])
        options |= {"time": 3, "coords": [0, 1, 2][: 2 + variant.endswith("height")]}
    if variant == "fields":
        y = np.column_stack([y, y[::-1]])
    if variant == "local":
        y += rng.normal(0, X[:, 0] / 4)
    model, objective = started(X, y, weight, smoothness, n_knots=240, **options)
    model = moved(model, rng.uniform(-0.15, 0.15, len(model.free())))
    if variant == "local":
        surface, _ = learn_surface(objective(model).evaluation.solved, True)
        assert np.ptp(np.log(surface(objective.observations.sample.points))) > 1
        model = model.replace(local_variance=surface)
    gradient, information = objective(model).derivatives
    differences = finite_differences(lambda other: objective(other).value, model)
    assert_allclose(gradient, differences, rtol=1e-5, atol=1e-5)
    assert np.linalg.eigvalsh(information)[0] > -1e-9


@pytest.mark.parametrize("smoothness", [None, 1.5])
@pytest.mark.mostly_slow
def test_likelihood_and_information_agree_with_their_definitions(smoothness, flat_slopes):
    X, y, _ = make_case(n=150)
    model, objective = started(X, y, None, smoothness, n_knots=260, b=(1.6, 1.3))
    data = objective.observations
    model = moved(model, 0.1)
    sites = data.sample
    p = data.design.rank

    def covariance(model):
        solved = objective(model).evaluation.solved
        S = model.basis.matrix(sites.points).toarray()
        (fine, noise, correlation) = model.errors
        K = solved.solution.prior.precision.toarray()
        R = (fine + noise) * np.eye(150)
        if smoothness:
            lags = cdist(
                *[sites.points] * 2, "mahalanobis", VI=np.linalg.inv(correlation.anisotropy)
            )
            R = fine * matern(lags / correlation.range, smoothness) + noise * np.eye(150)
            A = vecchia(R, solved.accumulator.ordered.ordering.neighbours)
            R = np.linalg.inv(A.T @ A)
        return S @ np.linalg.solve(K, S.T) + R

    inverse = np.linalg.inv(covariance(model))
    F = sites.table[:, :p]
    P = inverse - inverse @ F @ np.linalg.solve(F.T @ inverse @ F, F.T @ inverse)
    y = sites.table[:, p]
    log_volume = data.design.log_volume
    terms = np.linalg.slogdet(F.T @ inverse @ F)[1] - np.linalg.slogdet(inverse)[1] + log_volume
    expected = -(y @ P @ y + terms + (150 - p) * np.log(2 * np.pi)) / 2
    assert objective(model).evaluation.solved.value == pytest.approx(expected, rel=1e-9)
    slopes = finite_differences(covariance, model)
    u = np.column_stack([slope @ P @ sites.table[:, p] for slope in slopes])
    _, information = objective(model).evaluation.derivatives(model.free())
    expected = u.T @ P @ u / 2
    in_b = np.array([p.matches("basis.b*") for p in model.free()])
    rest = np.ix_(~in_b, ~in_b)
    assert_allclose(information[rest], expected[rest], rtol=1e-4, atol=1e-5)
    # In b there is a stand-in, which need only be of the right size.
    assert np.abs(np.log(information[in_b, in_b] / expected[in_b, in_b])).max() < np.log(5)


@pytest.mark.parametrize(
    ("geometry", "n_knots", "reach", "stretch"),
    [
        ("line", 300, 1.5, []),
        ("plane", 4000, 1.5, [0, 0]),
        ("plane", 4000, 1.5, [0.5, -0.4]),
        ("volume", 5000, 3.0, []),
        ("globe", 4000, 4000, []),
    ],
)
@pytest.mark.mostly_slow
def test_the_precision_is_that_of_a_matern_field(geometry, n_knots, reach, stretch):
    X, y, options = make_case(geometry, n=3000)
    knots = started(X, y, n_resolutions=1, n_knots=n_knots, **options)[0].knots
    mesh = Mesh(knots.geometry, knots.resolutions[0], is_lattice=True)
    values = {f"field.stretch {i}": np.exp(value) for i, value in enumerate(stretch)}
    field = MaternField(mesh, "field", values | {"field.variance": 2, "field.range": reach})
    centre = np.linalg.norm(mesh.points, axis=1).argmin()
    unit = (np.arange(len(mesh.points)) == centre)[:, None] * 1.0
    covariance = field.covariance_times(unit).ravel()
    assert_allclose(field.precision @ covariance, unit.ravel(), atol=1e-7)

    offset = mesh.points - mesh.points[centre]
    squared = np.sum(
        offset @ np.linalg.inv(field.anisotropy) * offset if stretch else offset**2, axis=1
    )
    nu = 2 - mesh.dimension / 2
    scaled = np.sqrt(8 * nu) / reach * knots.geometry.distance(np.sqrt(squared)) + 1e-9
    expected = scaled**nu * kv(nu, scaled) / (1e-9**nu * kv(nu, 1e-9))
    assert_allclose(covariance / 2, expected, atol=0.15)  # a mesh errs most at lag zero
    variance_at_rim = field.covariance_times(np.eye(len(unit), 1)).ravel()[0]
    assert 1.2 < variance_at_rim < 3


def test_slopes_of_a_basis_that_fades_beyond_its_knots():
    X, y, _ = make_case()
    knots = started(X, y, n_knots=300)[0].knots
    points = np.column_stack([np.linspace(0, 25, 400), np.zeros(400)])

    def matrices(b):
        return Basis(knots, np.array([b, b])).matrices(points, with_slopes=True)

    values, slopes = matrices(1.4)
    difference = (matrices(1.4 * np.exp(1e-6))[0] - matrices(1.4 * np.exp(-1e-6))[0]) / 2e-6
    assert_allclose(slopes.toarray(), difference.toarray(), atol=1e-6)
    fine = values[:, knots.runs[1]].sum(axis=1)
    assert_allclose(fine[[0, -1]], [1, 0])
    assert_allclose(
        Basis(knots, np.array([1.4, 1.4])).lost_share(1, points), 1 - fine**2, atol=1e-12
    )
