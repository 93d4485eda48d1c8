"""A fit in three steps: choose a model, estimate its parameters, and condition on the data."""
