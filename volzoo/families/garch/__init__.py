"""The GARCH family: a mean equation, a variance equation and an innovation distribution."""
