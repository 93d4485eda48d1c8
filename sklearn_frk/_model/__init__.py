"""The model: its terms, fine-scale variation, observation model and named parameters."""
