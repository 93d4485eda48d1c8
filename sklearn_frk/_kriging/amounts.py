"""From the posterior of a transformed amount to the amount itself."""

from functools import cached_property

import numpy as np
from scipy.special import ndtri

from .._data.rows import chunks_of, read
from .._model.observation.box_cox import BoxCox
from .._utils.memory import require_room_for_quantiles
from .._utils.typing import Array
from .responses import MeanResponse

_NODES = np.linspace(-6, 6, 49)  # of the trapezoidal rule, which copes with the kink at zero
_FEW_NODES = np.linspace(-6, 6, 25)


def _normal_weights(nodes: Array) -> Array:
    weights = np.exp(-(nodes**2) / 2)
    return np.asarray(weights / weights.sum())


class MeanAmount(MeanResponse):
    """The mean of a reading given the field: the inverse transform, averaged over the noise ε."""

    @property
    def _transform(self) -> BoxCox:
        transform = self._posterior.design.columns.transform
        assert transform is not None
        return transform

    @cached_property
    def _noise(self) -> Array:
        X = self._nodes.X
        runs = chunks_of(*X.shape)
        noise = np.concatenate([self._posterior.noise_at(read(X, run)) for run in runs])
        return np.asarray(noise * self._transform.v_noise)

    def _averaged(self, latent: Array, variance: Array) -> Array:
        """The mean of the inverse transform of a normal variable."""
        std = np.sqrt(variance)
        terms = zip(_NODES, _normal_weights(_NODES), strict=True)
        mean = sum(w * self._transform.inverse(latent + z * std) for z, w in terms)
        return np.asarray(self._transform.smearing * mean)

    def _inverse(self, latent: Array, nodes: Array | slice) -> Array:
        return self._averaged(latent, self._noise[nodes, None])

    def _node_moments(self, with_variance: bool) -> tuple[Array, Array]:
        latent, variance = self._latent
        mean, spread = np.zeros((2, len(latent)))
        for run in chunks_of(len(latent), 4 * len(_FEW_NODES)):
            mean[run] = self._averaged(latent[run], variance[run] + self._noise[run])
            if with_variance:
                fields = latent[run, None] + np.outer(variance[run] ** 0.5, _FEW_NODES)
                values, weights = self._inverse(fields, run), _normal_weights(_FEW_NODES)
                spread[run] = (values - (values @ weights)[:, None]) ** 2 @ weights
        return mean, spread

    def quantiles_of_readings(self, levels: Array) -> Array:
        """Give quantiles of a new reading, which are the transformed ones of a normal."""
        if not self._places.is_whole.all():
            raise ValueError(
                "With family='box_cox', a reading is taken at a point, so include_noise=True needs "
                "points. Leave it out, for quantiles of the mean over a polygon or a line."
            )
        require_room_for_quantiles(len(self._places), len(levels))
        (latent, variance), values = self._latent, np.empty((len(self._places), len(levels)))
        for run in chunks_of(*values.shape):
            steps = np.outer(np.sqrt(variance[run] + self._noise[run]), ndtri(levels))
            values[run] = self._transform.inverse(latent[run, None] + steps)
        return values
