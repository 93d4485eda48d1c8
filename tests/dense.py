"""The paper's equations, with n × n matrices and no shortcuts. Every fast path answers to this."""

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from sklearn_frk._data.surface import folds_of
from sklearn_frk._model.terms.axis_effect import AxisEffect
from sklearn_frk.diagnostics import local_scale

EARTH_RADIUS = 6371.0088


def distances(a, b, metric):
    if metric == "euclidean":
        return cdist(a, b)
    (lon1, lat1) = np.radians(a).T[:, :, None]
    (lon2, lat2) = np.radians(b).T[:, None, :]
    haversine = (
        np.sin((lat1 - lat2) / 2) ** 2
        + np.cos(lat1) * np.cos(lat2) * np.sin((lon1 - lon2) / 2) ** 2
    )
    return 2 * EARTH_RADIUS * np.arcsin(np.sqrt(np.minimum(haversine, 1)))


def basis(sites, knots, b, metric="euclidean", normalised=False):
    blocks = []
    for level, bandwidth in zip(knots, np.broadcast_to(b, len(knots)), strict=True):
        between = distances(level, level, metric)
        radius = bandwidth * between[~np.eye(len(level), dtype=bool)].min()
        d = distances(sites, level, metric) / radius
        block = np.where(d <= 1, (1 - d**2) ** 2, 0)
        blocks.append(block / block.sum(axis=1, keepdims=True) if normalised else block)
    return np.hstack(blocks)


def matern(distance, smoothness):
    """At distances in units of the range."""
    x = np.sqrt(8 * smoothness) * np.maximum(distance, 1e-30)
    return 2 ** (1 - smoothness) / gamma(smoothness) * x**smoothness * kv(smoothness, x)


def vecchia(covariance, neighbours):
    """The A with A'A ≈ the inverse, from each site's regression on its neighbours."""
    A = np.eye(len(covariance))
    for site, row in enumerate(neighbours):
        others = row[row != site]
        weights = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, site])
        A[site, others] = -weights
        A[site] /= np.sqrt(covariance[site, site] - weights @ covariance[others, site])
    return A


def unseen_over_seen(model, X):
    """The local variance that was learnt without a training row's fold, over the fitted one."""
    if not model.local_variance_:
        return np.ones(len(X))
    surface = model._posterior.surface
    space = model._posterior.design.columns.geometry.space
    places = X[:, : space.dimension]
    knots = [
        space.coordinates(level.points) / space.units for level in surface.basis.knots.resolutions
    ]
    S = basis(places / space.units, knots, surface.basis.b, model.metric_, normalised=True)
    if surface.layers is not None:
        heights = space.embed(places)[:, -1]
        hats = np.eye(len(surface.layers.knots))
        S = np.column_stack([*(np.interp(heights, surface.layers.knots, hat) for hat in hats), S])
    folds = folds_of(space, space.embed(places), surface.block_bits)
    return np.exp(np.sum(S * (surface.held_out.T[folds] - surface.coefficients), axis=1))


class DenseKriging:
    """A fitted regressor's covariance parameters, with all else worked out afresh."""

    def __init__(self, model, X, y, sample_weight=None, v_fine=None):
        self.model = model
        self.X = X
        self.y = y
        self.geometry = model._posterior.design.columns.geometry
        self.dimension, self.in_space = self.geometry.dimension, self.geometry.space.dimension
        self.K = model.K_
        self.fine = model.fine_scale_variance_
        self.noise = model.noise_variance_
        self.v_fine = np.ones(len(X)) if v_fine is None else v_fine
        v_noise = np.ones(len(X)) if sample_weight is None else 1 / sample_weight
        if model.local_variance_ and model._posterior.surface.scales_noise:
            v_noise = v_noise * local_scale(model, X) ** 2

        self.S, self.F = self.basis(X), self.regressors(X)
        self.V_fine = self.fine_covariance(X, self.v_fine, X, self.v_fine)
        self.Sigma = (
            self.S @ self.K @ self.S.T + self.fine * self.V_fine + self.noise * np.diag(v_noise)
        )
        self.inverse = np.linalg.inv(self.Sigma)
        self.of_slopes, self.prior_mean = self.slope_prior()
        self.beta_covariance = np.linalg.inv(
            self.F.T @ self.inverse @ self.F + np.diag(self.of_slopes)
        )
        pull = (self.F.T @ self.inverse @ y).T + self.of_slopes * self.prior_mean
        self.beta = self.beta_covariance @ pull.T
        self.residual = y - self.F @ self.beta

    def slope_prior(self):
        """The prior precision and mean of each coefficient. A flat prior has a precision of 0."""
        posterior = self.model._posterior
        count = self.regressors(self.X).shape[1]
        if posterior.slope_stds is None:
            return np.zeros(count), np.zeros(count)
        precisions = np.nan_to_num(posterior.slope_stds**-2)
        if len(precisions) > count:  # round the globe, longitude has no slope
            precisions = np.delete(precisions, 1)
        is_learner = (np.arange(count) == count - 1) & (
            posterior.design.columns.learner is not None
        )
        return precisions, 1.0 * is_learner

    def basis(self, X):
        model = self.model
        if not model.knots_:
            return np.zeros((len(X), 0))
        normalised = model.covariance in ("auto", "matern") and model.knots is None
        units = self.geometry.space.units
        knots = [level / units for level in model.knots_]
        blocks = [basis(X[:, : self.in_space] / units, knots, model.b_, model.metric_, normalised)]
        points = self.geometry.embed(X[:, : self.dimension])
        for effect in model._posterior.basis.knots.effects:
            if isinstance(effect, AxisEffect):
                nodes = effect.knots
                hats = [np.interp(points[:, effect.axis], nodes, hat) for hat in np.eye(len(nodes))]
                blocks.append(np.transpose(hats))
            else:
                blocks.append(cdist(points[:, :-1], effect.points) < 1e-6)
        return np.hstack(blocks)

    def new_stations(self, X):
        """The covariance of the offsets at places that no station has."""
        points = self.geometry.embed(X[:, : self.dimension])[:, :-1]
        if not getattr(self.model, "station_variance_", 0):
            return 0
        is_new = cdist(points, self.model._posterior.basis.knots.effects[-1].points).min(1) > 1e-6
        return self.model.station_variance_ * (cdist(points, points) < 1e-6) * is_new

    def between_distant_knots(self, X):
        """The covariance that an effect in time has there, and that interpolation lacks."""
        points = self.geometry.embed(X[:, : self.dimension])
        total = 0
        knots = self.model._posterior.basis.knots
        for index, variance in enumerate(getattr(self.model, "course_variance_", ())):
            effect = knots.effects[index]
            run = knots.effect_runs[index]
            hats = self.basis(X)[:, run]
            values = points[:, effect.axis]
            lacking = variance - np.sum(hats @ self.K[run, run] * hats, axis=1)
            widths = np.diff(effect.knots)[effect.knots.searchsorted(values) - 1]
            lacking *= widths > 2.6 * effect.spacing
            if effect.is_read is not None:  # between times that were read, the whole error counts
                length = self.model._posterior.model[f"{effect.name}.range"]
                with_knots = variance * np.exp(-2 * np.abs(values[:, None] - effect.knots) / length)
                error = variance + np.sum(hats * (hats @ self.K[run, run] - 2 * with_knots), axis=1)
                lacking = np.where(np.isclose(hats @ effect.is_read, 1), error, lacking)
            total += lacking * (values[:, None] == values)
        return total

    def same_site(self, X, other):
        return (
            cdist(*(self.geometry.embed(rows[:, : self.dimension]) for rows in (X, other))) < 1e-9
        )

    def fine_covariance(self, X, v, other, v_other):
        """Of δ, over σδ²."""
        model = self.model
        scale = np.sqrt(np.outer(v, v_other))
        if getattr(model, "local_variance_", False):
            scale *= np.outer(local_scale(model, X), local_scale(model, other))
        if model.fine_scale_ == "white":
            return scale * self.same_site(X, other)
        fitted = model._posterior.fine_field.correlation
        embed = model._posterior.design.columns.geometry.embed
        axes = fitted.axes
        H = axes @ fitted.anisotropy @ axes.T + np.eye(len(axes)) - axes @ axes.T
        H = block_diag(H, np.diag(np.exp(2 * fitted.elongations)))
        points = [embed(rows[:, : self.dimension]) for rows in (X, other)]
        if (height := fitted.height) is not None:
            heights = (rows[:, self.dimension + height.covariate] for rows in (X, other))
            points = [np.c_[p, h / height.scale] for p, h in zip(points, heights, strict=True)]
        distance = cdist(*points, "mahalanobis", VI=np.linalg.inv(H)) / model.fine_scale_range_
        return scale * matern(distance, model.fine_scale_smoothness_)

    def regressors(self, X):
        if self.model.trend is None:
            return X[:, self.dimension :]
        trend = X[:, : self.dimension] if self.model.trend == "linear" else X[:, :0]
        if self.model.trend == "linear" and self.model.metric_ == "great_circle":
            lon, lat = np.radians(trend.T[:2])
            if np.ptp(self.X[:, 0]) > 180:
                trend = np.column_stack(
                    [trend[:, 1:], np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon)]
                )
        return np.column_stack([np.ones(len(X)), trend, X[:, self.dimension :]])

    def restricted_log_likelihood(self):
        n = len(self.F)
        is_shrunk = self.of_slopes > 0
        of_slopes = np.sum(self.of_slopes * (self.beta.T - self.prior_mean) ** 2)
        per_field = (
            (n - np.sum(~is_shrunk)) * np.log(2 * np.pi)
            - np.log(self.of_slopes[is_shrunk]).sum()
            + np.linalg.slogdet(self.Sigma)[1]
            - np.linalg.slogdet(self.beta_covariance)[1]
        )
        misfit = np.vdot(self.residual, self.inverse @ self.residual) + of_slopes
        return -(misfit + self.y.size / n * per_field) / 2

    def em_update(self):
        """The next K and σδ², with the products of residuals averaged over the fields."""
        residual = self.residual.reshape(len(self.X), -1)
        outer = residual @ residual.T / residual.shape[1]
        gain = self.K @ self.S.T @ self.inverse
        K = self.K - gain @ self.S @ self.K + gain @ outer @ gain.T
        trace = np.trace(self.inverse @ (outer @ self.inverse - np.eye(len(outer))) @ self.V_fine)
        n_sites = len(np.unique(self.X[:, : self.dimension], axis=0))
        return K, self.fine + self.fine**2 / n_sites * trace

    def predict(self, X, v_fine=None):
        """The kriging mean, and the covariance of its errors."""
        v_fine = np.ones(len(X)) if v_fine is None else v_fine
        A = self.basis(X)
        F = self.regressors(X)
        C = A @ self.K @ self.S.T + self.fine * self.fine_covariance(X, v_fine, self.X, self.v_fine)
        unexplained = F - C @ self.inverse @ self.F
        covariance = (
            A @ self.K @ A.T
            + self.new_stations(X)
            + self.between_distant_knots(X)
            + self.fine * self.fine_covariance(X, v_fine, X, v_fine)
            - C @ self.inverse @ C.T
            + unexplained @ self.beta_covariance @ unexplained.T
        )
        return F @ self.beta + C @ self.inverse @ self.residual, covariance
