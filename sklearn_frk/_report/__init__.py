"""A fit in the user's units: the fitted attributes, and the text of the summary."""
