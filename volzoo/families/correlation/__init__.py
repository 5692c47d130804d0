"""Several assets: GARCH margins joined by a constant or dynamic correlation."""
