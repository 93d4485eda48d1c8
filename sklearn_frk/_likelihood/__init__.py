"""The likelihood of a model: exact for normal errors, and a variational bound for a family."""
