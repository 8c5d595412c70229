"""The model, the data, local time evolution and storage."""
