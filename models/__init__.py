"""The models of five theses, as published."""
