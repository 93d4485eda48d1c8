"""Maps on regular grids, with their covariate rasters and georeference."""
