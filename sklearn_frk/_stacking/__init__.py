"""Forests that learn the shape of a predictive distribution, and their blend with it."""
