"""Evolution under a generator, and what it predicts."""
