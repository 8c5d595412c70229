"""Learning, planning, verification and comparison."""
