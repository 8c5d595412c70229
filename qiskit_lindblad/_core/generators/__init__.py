"""The parts of a model: coefficients, jump operators, slow noise and covariances."""
