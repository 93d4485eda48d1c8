"""Predictions, all of them linear functions of the one posterior."""
