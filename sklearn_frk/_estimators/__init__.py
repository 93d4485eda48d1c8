"""What users call: the estimators, their fitted attributes, and how they are saved."""
