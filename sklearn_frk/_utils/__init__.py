"""Types, threads, warnings and the memory budget. Nothing here knows statistics."""
