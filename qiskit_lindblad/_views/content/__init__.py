"""What the figures and the report show, whichever way it is drawn."""
