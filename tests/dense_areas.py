"""Area-to-area kriging with full matrices: the covariance between points, averaged both ways."""

import numpy as np
import shapely
from scipy.linalg import block_diag

from dense import DenseKriging


def clipped_nodes(geometry, count, on_sphere=False):
    """Shapely's own clipping to count × count cells: nodes, and weights that add to one."""
    if geometry.geom_type == "Point":
        return shapely.get_coordinates(geometry), np.ones(1)
    if not geometry.area:
        shares = (np.arange(count**2) + 0.5) / count**2
        points = shapely.line_interpolate_point(geometry, shares, normalized=True)
        return shapely.get_coordinates(points), np.full(count**2, 1 / count**2)
    if geometry.geom_type == "MultiPolygon":
        nodes, weights = stacked(geometry.geoms, count, on_sphere)
        return nodes, shapely.area(geometry.geoms) / geometry.area @ weights
    west, south, east, north = geometry.bounds
    x = np.linspace(west, east, count + 1)
    y = np.linspace(south, north, count + 1)[:, None]
    pieces = shapely.intersection(geometry, shapely.box(x[:-1], y[:-1], x[1:], y[1:])).ravel()
    pieces = pieces[shapely.area(pieces) > 0]
    nodes = shapely.get_coordinates(shapely.centroid(pieces))
    weights = shapely.area(pieces) * (np.cos(np.radians(nodes[:, 1])) if on_sphere else 1)
    return nodes, weights / weights.sum()


def stacked(geometries, count, on_sphere=False):
    nodes, weights = zip(*(clipped_nodes(g, count, on_sphere) for g in geometries), strict=True)
    return np.vstack(nodes), block_diag(*weights)


class DenseAreas(DenseKriging):
    """For a correlated δ. Rows are given as X at their nodes, and the matrix that averages."""

    def __init__(self, model, X, averaging, y, sample_weight=1.0):
        self.model = model
        self.X = X
        self.averaging = averaging
        self.geometry = model._posterior.design.columns.geometry
        self.dimension = self.geometry.dimension
        self.in_space = 2
        self.K = model.K_
        self.F = averaging @ self.regressors(X)
        noise = np.eye(len(y)) * model.noise_variance_ / sample_weight
        self.Sigma = self.between(X, averaging, X, averaging) + noise
        self.inverse = np.linalg.inv(self.Sigma)
        self.of_slopes = np.zeros(self.F.shape[1])
        self.prior_mean = 0
        self.beta_covariance = np.linalg.inv(self.F.T @ self.inverse @ self.F)
        self.beta = self.beta_covariance @ self.F.T @ self.inverse @ y
        self.y, self.residual = y, y - self.F @ self.beta

    def between(self, X, averaging, other, other_averaging):
        fine = self.fine_covariance(X, np.ones(len(X)), other, np.ones(len(other)))
        smooth = averaging @ self.basis(X) @ self.K @ (other_averaging @ self.basis(other)).T
        return smooth + self.model.fine_scale_variance_ * averaging @ fine @ other_averaging.T

    def predict(self, X, averaging):
        F = averaging @ self.regressors(X)
        C = self.between(X, averaging, self.X, self.averaging)
        unexplained = F - C @ self.inverse @ self.F
        covariance = (
            self.between(X, averaging, X, averaging)
            - C @ self.inverse @ C.T
            + unexplained @ self.beta_covariance @ unexplained.T
        )
        return F @ self.beta + C @ self.inverse @ self.residual, covariance
