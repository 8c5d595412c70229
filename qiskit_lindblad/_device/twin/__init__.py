"""The digital twin: a model as an Aer backend."""
