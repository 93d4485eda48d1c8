"""What repeated fields do for a free K: the twelve months of 1990 as a 2-D y.

One field is one draw of η, from which a free K can learn one direction and little else. The
columns of a 2-D y share K and b, each with its own β, so twelve months give twelve draws. We fit
April alone and all the months together, with each form of K, and test on April at other stations.
The first run downloads about 1.5 MB.

    python examples/replicated_fields.py
"""

from functools import reduce
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from _stations import load_month
from sklearn.metrics import mean_squared_error
from sklearn.model_selection import train_test_split

from sklearn_frk import FRKRegressor
from sklearn_frk.metrics import coverage, crps

APRIL = 3  # its column of Y
N_EIGENVALUES = 30

# Stations come and go, and a 2-D y needs those that reported in every month.
months = [load_month(month) for month in range(1, 13)]
complete = reduce(np.intersect1d, [month.station for month in months])
X = months[0].data[np.isin(months[0].station, complete)]
Y = np.column_stack([month.target[np.isin(month.station, complete)] for month in months])
X_train, X_test, Y_train, Y_test = train_test_split(X, Y, test_size=0.2, random_state=0)
print(f"{len(X):,} stations have all twelve months; {len(X_test)} of them are held out.\n")

free = {"covariance": "unstructured", "n_knots": 369}
fits = {
    "free K, April": (free, [APRIL]),
    "free K, 12 months": (free, list(range(12))),
    "Matérn, April": ({}, [APRIL]),
    "Matérn, 12 months": ({}, list(range(12))),
}

figure, (spectrum_ax, std_ax) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
print(f"{'':18}{'knots':>7}{'MSPE':>7}{'CRPS':>7}{'95% coverage':>14}{'median KSE':>12}")
for name, (parameters, columns) in fits.items():
    model = FRKRegressor(metric="great_circle", **parameters).fit(X_train, Y_train[:, columns])

    # The interval for a new observation includes the noise; the KSE, of the hidden field, does not.
    truth, april = Y_test[:, APRIL], columns.index(APRIL)
    mean, std = model.predict(X_test, return_std=True, include_noise=True)
    mean, std = mean[:, april], std[:, april]
    kse = model.predict(X_test, return_std=True)[1][:, april]
    print(
        f"{name:18}{sum(map(len, model.knots_)):>7,}{mean_squared_error(truth, mean):>7.3f}"
        f"{crps(truth, mean, std):>7.3f}{coverage(truth, mean, std):>14.1%}{np.median(kse):>12.3f}"
    )

    std_ax.ecdf(kse, label=name)
    if model.covariance == "unstructured":
        eigenvalues = np.linalg.eigvalsh(model.K_)[::-1][:N_EIGENVALUES]
        spectrum_ax.semilogy(np.arange(N_EIGENVALUES) + 1, eigenvalues, marker="o", label=name)

# Expect one large eigenvalue for each field. A fuller K need not predict any one month better:
# the months also share their variances, whether or not these suit April.
spectrum_ax.set(title="Leading eigenvalues of the free K", xlabel="rank", ylabel="eigenvalue (°C²)")
std_ax.set(
    title="Standard errors at the held-out stations",
    xlabel="kriging standard error (°C)",
    ylabel="share of stations below",
)
spectrum_ax.legend()
std_ax.legend()

path = Path("output/replicated_fields.png")
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=110)
print(f"\nFigure saved to {path}")
