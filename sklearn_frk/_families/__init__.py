"""The likelihoods and links that stand in for ε when y is a count, a presence or an amount."""

from .families import FAMILIES, Family

__all__ = ["FAMILIES", "Family"]
