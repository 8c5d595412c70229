"""From parameters to probabilities. Nothing here sees counts."""
