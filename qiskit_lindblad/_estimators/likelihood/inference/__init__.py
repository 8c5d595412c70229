"""What follows from the fitted model: all coefficients, tests of fit, and findings."""
