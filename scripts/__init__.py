"""Tools for working on the project."""

# The modules that are public, beside `volzoo` itself.
MODULES = ("datasets", "distributions", "equations", "extending", "innovations", "plots", "skfolio")
