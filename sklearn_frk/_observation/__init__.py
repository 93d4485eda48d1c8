"""The distribution of a reading y, given the linear predictor f = x'β + S'η + δ."""
