"""Simulated fields, and the places at which they are read."""

import numpy as np

MILLION = 1_000_000
NOISE = 0.3


def matern(rng, ranges, smoothness, n_waves=1000):
    """A Matérn field of unit variance with a range for each axis, as a function of the places."""
    sizes = np.sqrt(8 * smoothness / rng.chisquare(2 * smoothness, (n_waves, 1)))
    waves = sizes * rng.normal(size=(n_waves, len(ranges))) / ranges
    phases = rng.uniform(0, 2 * np.pi, n_waves)
    return lambda X: np.sqrt(2 / n_waves) * np.cos(X @ waves.T + phases).sum(axis=1)


def survey_matern(rng, ranges, smoothness, n_waves=1500):
    """The law of `matern` from other draws, on which the figures in the docs depend."""
    waves = rng.normal(size=(len(ranges), n_waves)) * 2 / np.array(ranges)[:, None]
    waves /= np.sqrt(rng.chisquare(2 * smoothness, n_waves) / (2 * smoothness))
    phases = rng.uniform(0, 2 * np.pi, n_waves)
    return lambda points: np.sqrt(2 / n_waves) * np.cos(points @ waves + phases).sum(axis=1)


def square(rng, count):
    return rng.uniform(0, 100, (count, 2))


def surface(X, most_cycles=50):
    """Waves from one to so many across the square, weaker as they shorten."""
    rng = np.random.default_rng(0)
    total = np.zeros(len(X))
    for cycles in np.geomspace(1, most_cycles, 24):
        angle, phase = rng.uniform(0, 2 * np.pi, 2)
        total += np.sin(2 * np.pi * cycles * (X @ [np.cos(angle), np.sin(angle)]) + phase) / cycles
    return total


def scattered(n, seed=0, noise=NOISE):
    rng = np.random.default_rng([seed, 1])
    X = rng.random((n, 2))
    return X, surface(X) + rng.normal(0, noise, n)
