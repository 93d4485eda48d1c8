"""What users call: parameters, input, advice, reports and saving, shared by the estimators."""
