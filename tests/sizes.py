"""The private sizes and tolerances that tests change, so that small data take the large paths."""

PATHS = {
    "row_chunk": "_data.sources.CHUNK_ROWS",
    "site_chunk": "_data.site_index.CHUNK_ROWS",
    "vecchia_chunk": "_model.fine_scale.vecchia.CHUNK_SITES",
    "joint_chunk": "_kriging.joint.CHUNK_ROWS",
    "pointwise_chunk": "_kriging.pointwise.CHUNK_ROWS",
    "raster_chunk": "_grids.interpolation._CELLS_AT_ONCE",
    "sampled_sites": "_data.observations.SAMPLE_SITES",
    "patch_sites": "_data.observations.PATCH_SITES",
    "estimation_sites": "_fitting.choices.warm_start._SAMPLE_SITES",
    "kept_sites": "_model.fine_scale.vecchia._KEPT_SITES",
    "kept_bytes": "_data.sources._KEPT_BYTES",
    "kept_rows": "_likelihood.working._KEPT_ROWS",
    "tile_rows": "_data.tiling.TILE_ROWS",
    "counted_sites": "_data.tiling._COUNTED_SITES",
    "rim_widths": "_model.fine_scale.vecchia_in_tiles._RIM_WIDTHS",
    "fit_neighbours": "_model.fine_scale.correlated_delta.FIT_NEIGHBOURS",
    "kriging_neighbours": "_model.fine_scale.correlated_delta.KRIGING_NEIGHBOURS",
    "default_neighbours": "_kriging.neighbourhoods.USUAL_NEIGHBOURS",
    "joint_neighbours": "_kriging.remainders.JOINT_NEIGHBOURS",
    "variogram_fit_neighbours": "_fitting.choices.given_model._FIT_NEIGHBOURS",
    "variogram_kriging_neighbours": "_fitting.choices.given_model._KRIGING_NEIGHBOURS",
    "kriging_radius_factor": "_model.fine_scale.ordering.KRIGING_RADIUS_FACTOR",
    "search_span": "_kriging.neighbourhoods._SPAN",
    "search_ranges": "_kriging.neighbourhoods._RANGES",
    "block_sample": "_kriging.block_sampling.ROWS_PER_BLOCK",
    "block_points": "_kriging.remainders._BLOCK_POINTS",
    "summed_targets": "_kriging.remainders._SUMMED_TARGETS",
    "summed_points": "_kriging.remainders._SUMMED_POINTS",
    "wide_levels": "_fitting.choices.effect_terms._MOST_WIDE_LEVELS",
    "axis_links": "_model.terms.axis_effect._MOST_LINKS",
    "threaded_size": "_linalg.dissection._THREADED_SIZE",
    "high_leverage": "_kriging.leave_one_out._HIGH_LEVERAGE",
    "gross_error": "_fitting.gross_errors.neighbour_test.GROSS",
    "field_scale_error": "_fitting.choices.field_scales._LOG_ERROR",
    "overdispersion_score": "_fitting.choices.replicates._LEAST_SCORE",
    "unthinned_readings": "_rasters.gaps._MOST_UNTHINNED",
    "slope_tolerance": "_solver.shrinkage.TOLERANCE",
    "search_tolerance": "_likelihood.variational.SEARCH_TOLERANCE",
    "final_tolerance": "_likelihood.variational.FINAL_TOLERANCE",
    "censoring_tolerance": "_fitting.censored_fit._LEAST_CHANGE",
}


def set_sizes(monkeypatch, **sizes):
    for name, value in sizes.items():
        monkeypatch.setattr(f"sklearn_frk.{PATHS[name]}", value)
