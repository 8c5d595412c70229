"""The commands, their files and their text; the demo."""
