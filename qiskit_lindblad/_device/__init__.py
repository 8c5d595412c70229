"""The model of a whole device, and what it answers: predictions, budgets and compensation."""
