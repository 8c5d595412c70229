"""Storage, units, notices, and the plain facts of a run."""
