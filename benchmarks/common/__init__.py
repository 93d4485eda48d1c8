"""What the benchmarks share: data sets, simulated fields, peers, scores and reports."""
