#!/usr/bin/env bash
# Fits and predicts from a built wheel and from git, each in a new environment outside the checkout.
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
python=$("${PYTHON:-python3}" -c 'import sys; print(sys.executable)')
cd "$scratch"

"$python" -m venv from-wheel
git clone --quiet "$project" source
from-wheel/bin/python -m pip wheel --quiet --no-deps --wheel-dir wheels ./source
rm -rf source
from-wheel/bin/python -m pip install --quiet --only-binary :all: wheels/*.whl

"$python" -m venv from-git
from-git/bin/python -m pip install --quiet "git+file://$project"

for environment in from-wheel from-git; do
  "$environment/bin/python" -W error::UserWarning - <<'PYTHON'
import sys
from importlib.resources import files

import numpy as np
import sklearn

from sklearn_frk import FRKClassifier, FRKRegressor, GeneralizedFRKRegressor
from sklearn_frk import datasets, diagnostics, metrics, simulation

assert files("sklearn_frk").joinpath("py.typed").is_file()
rng = np.random.default_rng(0)
X = rng.random((600, 2))
y = np.sin(6 * X[:, 0]) * np.cos(5 * X[:, 1]) + rng.normal(0, 0.05, 600)
for covariance in ("matern", "unstructured"):
    model = FRKRegressor(covariance=covariance).fit(X[:500], y[:500])
    mean, std = model.predict(X[500:], return_std=True, include_noise=True)
    assert metrics.crps(y[500:], mean, std) < 0.05
assert FRKClassifier().fit(X[:500], y[:500] > 0).score(X[500:], y[500:] > 0) > 0.85
counts = rng.poisson(20 * np.exp(y))
assert GeneralizedFRKRegressor().fit(X[:500], counts[:500]).score(X[500:], counts[500:]) > 0.7
print(f"{sys.prefix}: works on Python {sys.version.split()[0]}, scikit-learn {sklearn.__version__}")
PYTHON
done
