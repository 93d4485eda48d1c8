"""The linear mixed model, solved and differentiated from additive statistics."""
