"""Where things are: geometry, knots, their mesh, and the basis built on them."""
