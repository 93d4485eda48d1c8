"""From the arguments that users give to checked settings and rows of numbers."""
