"""The rules behind the automatic choices, which ``_fitting/fit.py`` calls in turn."""
