"""Constants of floating-point arithmetic."""

# It is added to a divisor that may be zero, so that 0 / 0 gives 0. It changes no ordinary number.
TINY = 1e-300
