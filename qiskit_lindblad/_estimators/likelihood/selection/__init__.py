"""Which parameters enter the model: propose, prune, screen pairs and grow the window."""
