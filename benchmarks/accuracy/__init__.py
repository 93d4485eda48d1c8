"""Errors and coverage on held-out data, beside other methods."""
