"""Summaries, criteria, tests and residuals, written against the family interface."""
