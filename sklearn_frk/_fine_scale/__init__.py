"""δ as a short-range Matérn field, in which each place depends on a few neighbours only."""
