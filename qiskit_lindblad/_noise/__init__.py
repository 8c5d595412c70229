"""The one description of noise: rules over named parameters, with their covariance."""
