"""MuyGPyS, the quickest peer: local kriging whose parameters are fitted by cross-validation."""

import numpy as np
from MuyGPyS.examples.regress import make_regressor, regress_any
from MuyGPyS.gp.deformation import Isotropy, l2
from MuyGPyS.gp.hyperparameter import AnalyticScale, Parameter
from MuyGPyS.gp.kernels import Matern
from MuyGPyS.gp.noise import HomoscedasticNoise
from MuyGPyS.optimize import L_BFGS_B_optimize
from MuyGPyS.optimize.loss import lool_fn

from benchmarks.common.methods import design_matrix, gpboost_sites

SETTINGS = {f"ν = {nu}": {"nu": nu} for nu in (0.5, 1.5, 2.5)}
N_NEIGHBOURS = 30
BATCH_ROWS = 500
TARGETS_AT_ONCE = 2_000  # its tensors take 30 × 30 differences for each target


def predict_muygpys(data, train, test, nu):
    """Krige the standardised residuals of a least-squares trend, on sites scaled to a unit box."""
    np.random.seed(0)  # noqa: NPY002, since it draws its batch from the global generator
    sites = gpboost_sites(data, has_axes=False)
    sites = (sites - sites.min(axis=0)) / np.ptp(sites, axis=0).max()
    design = design_matrix(data)
    trend = design @ np.linalg.lstsq(design[train], data.y[train], rcond=None)[0]
    residuals = (data.y - trend)[train]
    deviation = residuals.std()
    known = sites[train]
    values = residuals / deviation

    metric = Isotropy(l2, length_scale=Parameter(0.05, (1e-4, 2.0)))
    model, neighbours = make_regressor(
        known,
        values,
        nn_count=N_NEIGHBOURS,
        batch_count=BATCH_ROWS,
        loss_fn=lool_fn,
        opt_fn=L_BFGS_B_optimize,
        k_kwargs={
            "kernel": Matern(smoothness=Parameter(nu), deformation=metric),
            "noise": HomoscedasticNoise(0.05, (1e-6, 10.0)),
            "scale": AnalyticScale(),
        },
        nn_kwargs={"nn_method": "exact", "algorithm": "kd_tree"},
    )
    batches = np.array_split(sites[test], -(-len(test) // TARGETS_AT_ONCE))
    parts = [regress_any(model, batch, known, neighbours, values)[:2] for batch in batches]
    mean, variance = (np.concatenate(part).ravel() for part in zip(*parts, strict=True))
    variance = variance + model.scale() * model.noise()
    return trend[test] + deviation * mean, deviation * np.sqrt(variance)
