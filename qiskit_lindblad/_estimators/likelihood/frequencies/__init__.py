"""A global search for the frequencies, from each qubit's own outcomes. It starts the fit."""
