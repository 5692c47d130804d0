"""One module or package for each family of models, and the interface that they share."""
