"""The model as a value: its terms, its fine scale, its likelihood and their named parameters."""
