"""Factor models, with constant or with stochastic variances."""
