"""From checked rows to a posterior. ``fit.py`` lists the stages in their order."""
