"""The simulation study's results on disk, in a file for each setting.

``results[method][quantity]`` has a row for each replicate.
"""

import numpy as np

from benchmarks.common.report import OUTPUT
from benchmarks.paper.replicates import draw_replicate, run_method

STORE = OUTPUT / "simulation_study"


def run_setting(setting, methods, n_replicates):
    """Add the replicates that a setting's file lacks."""
    results = load(setting)
    n_done = {
        method: len(results[method]["mspe"]) if method in results else 0 for method in methods
    }
    if min(n_done.values()) >= n_replicates:
        return

    records = {method: [] for method in methods if n_done[method] < n_replicates}
    for number in range(min(n_done.values()), n_replicates):
        replicate = draw_replicate(setting, number)
        for method in records:
            if number >= n_done[method]:
                try:
                    records[method].append(run_method(method, replicate))
                except Exception as error:
                    raise RuntimeError(f"{method} failed on {setting}, draw {number}") from error

    for method, new in records.items():
        old = results.get(method, {})
        results[method] = {
            key: np.array([*old.get(key, []), *(record[key] for record in new)]) for key in new[0]
        }
    save(setting, results)


def path_of(setting):
    return STORE / ("_".join(map(str, setting)) + ".npz")


def load(setting, n_replicates=None):
    results = {}
    if path_of(setting).exists():
        with np.load(path_of(setting)) as file:
            for name, values in file.items():
                method, quantity = name.split(".")
                results.setdefault(method, {})[quantity] = values[:n_replicates]
    return results


def save(setting, results):
    STORE.mkdir(parents=True, exist_ok=True)
    draft = path_of(setting).with_suffix(".draft.npz")  # a stopped run leaves no half-file
    arrays = {
        f"{method}.{quantity}": array
        for method, quantities in results.items()
        for quantity, array in quantities.items()
    }
    np.savez(draft, **arrays)
    draft.replace(path_of(setting))


def forget(setting, methods):
    kept = {method: arrays for method, arrays in load(setting).items() if method not in methods}
    save(setting, kept)
