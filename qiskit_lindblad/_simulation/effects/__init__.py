"""The imperfections that a simulator can plant."""
