"""The saved format, and the reading of the formats of earlier releases."""
