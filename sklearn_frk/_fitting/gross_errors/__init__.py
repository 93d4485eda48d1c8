"""The search for gross errors: rows that their neighbours contradict."""
