"""The rules by which a model is chosen. Every heuristic of a fit lives here."""
