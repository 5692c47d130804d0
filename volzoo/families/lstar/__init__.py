"""The logistic smooth-transition autoregression."""
