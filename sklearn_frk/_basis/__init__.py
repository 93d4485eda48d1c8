"""The knots, their mesh, and the basis built on them."""
