"""The fine-scale variation δ, which is white or correlated."""
