"""Forecasts, risk and portfolios, written against the family interface."""
