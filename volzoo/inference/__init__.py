"""Sampling and estimation, written against the family interface."""
