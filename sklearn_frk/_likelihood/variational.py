"""The likelihood of a family, through a normal approximation q to the posterior.

q maximises E log p(y | f) − KL(q ‖ prior), a lower bound on the log-likelihood. At that maximum, q
is the posterior of the working model whose scores and weights are averaged over q itself (Opper and
Archambeau, 2009). The bound then has the gradient of that model's likelihood.
"""

import operator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .._data.design import Design
from .._data.observations import Observations
from .._data.rows import Rows
from .._data.sources import SitesWithRows
from .._model.fine_scale.fine_scale import Summariser
from .._model.observation.families import Family
from .._model.observation.generalized import Generalized
from .._solver.solution import Prior
from .._utils.typing import Array
from .approximation import _STEP, Approximation, FamilyAt, Marginals
from .likelihood import Factorise
from .readings import Readings, ReadingSource
from .working import WorkingRows, WorkingSites

if TYPE_CHECKING:
    from .._model.model import Model

_BETA_SPREAD = 5.0  # of the prior, on the scale of the link, for an indicator's effect
_TREND_SPREAD = 0.5  # likewise, for a standard deviation of each coordinate
_ROUNDING = 1e-13


class VariationalSolver:
    """The solver for a family. Each search for q starts from the last q that was found."""

    def __init__(self, observations: Observations) -> None:
        self._observations = observations
        self._readings: ReadingSource | None = None
        self._normaliser: tuple[Family, float] | None = None
        self._latest = Marginals()
        self._last: Summariser | None = None

    def __call__(self, model: "Model", prior: Prior, factorise: Factorise) -> Approximation:
        observation, values = model.observation, model.values("family.*")
        assert isinstance(observation, Generalized)
        family = observation.family(values)
        readings = self._readings = self._readings or self._with_prior(model, family)
        if self._normaliser is None or self._normaliser[0] != family:
            self._normaliser = family, readings.reduce(partial(_normaliser, family), operator.add)
        perturbed = {
            name: [observation.family(values | {name: value * np.exp(s)}) for s in (-_STEP, _STEP)]
            for name, value in values.items()
        }
        kind = WorkingRows if model.fine_scale is None else WorkingSites
        working = kind(readings, model, self._last)
        try:
            family_at = FamilyAt(*self._normaliser, perturbed)
            solved = Approximation(working, prior, factorise, family_at, self._latest)
        except np.linalg.LinAlgError as error:
            if self._latest.mean is not None:  # Newton's method will try a shorter step
                raise
            raise ValueError(
                "The counts or weights are so large that they leave no scatter beyond rounding. "
                "Use family='negative_binomial', or FRKRegressor on the log or the logit of y."
            ) from error
        self._latest, self._last = solved.marginals, solved.summariser
        return solved

    def _with_prior(self, model: "Model", family: Family) -> ReadingSource:
        """The rows, with a weak normal prior on β and a firmer one that shrinks the trend."""
        data, design = self._observations, self._observations.design
        assert isinstance(data.source, SitesWithRows)
        sums = data.source.reduce_rows(partial(_sums_for_prior, design, family), operator.add)
        weight, information, fourth, trend, squares = sums
        weak = fourth / weight / _BETA_SPREAD**2
        prior = weak + (squares / weight - np.outer(trend, trend) / weight**2) / _TREND_SPREAD**2
        # The working β is what is added to the design's own, which is therefore the prior's mean.
        design = replace(design, least_squares=np.linalg.solve(prior, weak @ design.least_squares))
        # With very large counts, rounding would swamp what the field leaves of β's information.
        prior += _ROUNDING * information * np.eye(len(prior))
        data = replace(data, design=design, beta_precision=prior)
        return ReadingSource(data, numbers_sites=model.fine_scale is not None)


def _normaliser(family: Family, readings: Readings) -> float:
    return float(readings.weight @ family.normaliser(readings.y, readings.exposure))


def _sums_for_prior(design: Design, family: Family, rows: Rows) -> Array:
    """Weighted sums of 1, the information, ‖x‖² xx', t and tt', where t β is the trend's part.

    As a prior precision, the mean of ‖x‖² xx' over the orthonormal regressors is the same under any
    change of the covariates' units, and gives the effect of a rare category the spread that a
    common one has. That keeps it finite where the category holds one class alone, or only zeros.
    """
    _, x, _, empirical, y, exposure, w, _ = Readings.of(design, None, rows)
    slopes = design.columns.slopes
    t = design.columns.regressors(rows)[:, slopes] @ design.rotation[slopes]
    information = w @ family.expected_log_density(y, exposure, empirical, 0 * y).weight
    sums = w.sum(), information, x.T * (w * np.sum(x**2, axis=1)) @ x, w @ t, t.T * w @ t
    return np.fromiter(sums, object)
