"""Laplace's method for counts, presence and amounts, on the Matérn model's own objective."""
