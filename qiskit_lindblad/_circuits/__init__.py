"""From a circuit to timed events, and from those to the channels that a device makes of them."""
