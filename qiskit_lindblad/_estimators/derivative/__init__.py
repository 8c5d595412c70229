"""The estimator of the paper: shadows, derivative at zero, inversion."""
