"""The yardstick by which a default is judged: many data sets, and none of their test rows."""
