"""From options to circuits."""
