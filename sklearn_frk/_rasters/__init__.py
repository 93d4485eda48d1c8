"""Rasters as training data."""
