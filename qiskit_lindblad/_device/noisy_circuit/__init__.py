"""A circuit on a device as a list of channels, whose matrices depend on one vector."""
