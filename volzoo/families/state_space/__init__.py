"""Linear Gaussian states under constant, ARCH or switching disturbances."""
