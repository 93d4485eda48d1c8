"""From the columns of X to merged sites, in chunks that threads or Dask can map."""
