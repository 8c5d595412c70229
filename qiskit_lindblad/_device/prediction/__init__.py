"""What a device does to a circuit: expectation values, their errors, and error budgets."""
