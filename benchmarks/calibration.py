"""Coverage from the smoothest places to the roughest, with and without a local variance.

Held-out rows are sorted into fifths by the roughness of the training data around them, as in
`diagnostics.coverage_by_roughness`. CPU is for the fits alone, at the best of a few runs.
"""

import argparse
import time

import numpy as np

from benchmarks import Report
from benchmarks.data import LOADERS
from benchmarks.measure import measure
from benchmarks.peers import design_matrix, unit_vectors
from sklearn_frk import FRKRegressor
from sklearn_frk.diagnostics._local import roughness
from sklearn_frk.metrics import coverage, crps, log_score

DATA = ["us", "us-july", "airs", "gravity", "rio-stretches", "terrain-demo", "meuse"]


def fifths(data):
    """The positions of each fifth among the held-out rows of all the splits."""
    sites = unit_vectors(data.X[:, :2]) if data.metric == "great_circle" else data.X[:, :2]
    table = np.column_stack([design_matrix(data), data.y])
    local = [
        roughness(sites[train], table[train], table.shape[1] - 1, sites[test])
        for train, test in data.splits
    ]
    return np.array_split(np.concatenate(local).argsort(), 5)


def fit_both_ways(data, repeats):
    """In turn, so that the machine's changes of pace fall on both."""
    results = {False: [], "auto": []}
    for train, test in data.splits:
        seconds = dict.fromkeys(results, np.inf)
        for repeat in range(repeats):
            for setting, found in results.items():
                model = FRKRegressor(local_variance=setting, **data.options)
                start = time.process_time()
                model.fit(data.X[train], data.y[train])
                seconds[setting] = min(seconds[setting], time.process_time() - start)
                if repeat == repeats - 1:
                    answer = model.predict(data.X[test], return_std=True, include_noise=True)
                    found.append((np.array([data.y[test], *answer]), seconds[setting]))
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="+", choices=LOADERS, default=DATA)
    parser.add_argument("--repeats", type=int, default=2)
    args, rows = parser.parse_args(), []
    for name in args.data:
        data = LOADERS[name]()
        groups = fifths(data)
        for setting, found in measure(fit_both_ways, data, args.repeats).result.items():
            parts, seconds = zip(*found, strict=True)
            scored = np.hstack(parts)
            rows.append(
                {
                    "data": data.title,
                    "local_variance": setting,
                    "RMSE": f"{np.sqrt(np.mean((scored[0] - scored[1]) ** 2)):#.4g}",
                    "CRPS": f"{crps(*scored):#.4g}",
                    "log score": f"{log_score(*scored):.3f}",
                    "50%": f"{coverage(*scored, level=0.5):.3f}",
                    "95%": f"{coverage(*scored):.3f}",
                    "95%, by fifth": " ".join(f"{coverage(*scored[:, g]):.3f}" for g in groups),
                    "CPU s": f"{sum(seconds):.2f}",
                }
            )
    Report("calibration").add("Coverage by local roughness", rows)


if __name__ == "__main__":
    main()
