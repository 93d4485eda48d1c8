"""The fine-scale variation δ, which is white or correlated.

Each kind of δ supplies a *accumulator*, which computes the sufficient statistics of the sites.

The two kinds:

- ``delta``: the interfaces ``FineScale`` and ``Accumulator``, and the paper's white δ.
- ``correlated_delta``: the Matérn δ, with its parameters and its choice of accumulator.

The accumulators of a correlated δ, which use Vecchia's approximation:

- ``vecchia``: the statistics and their derivatives, for sites that are all in one process.
- ``vecchia_in_tiles``: the statistics for sites that Dask keeps tile by tile.

What those are built from:

- ``ordering``: the order of the sites, and the neighbours that each is conditioned on.
- ``neighbour_search``: the compiled k-d tree search that finds neighbours.
- ``matern_correlation``: the correlation function, at points and over areas.
- ``conditional_loops``: the compiled loops behind it, which solve each point's small system.
"""
