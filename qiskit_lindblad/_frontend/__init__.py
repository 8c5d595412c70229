"""The experiments and their analyses. `collecting` uses `sending`, which uses `building`."""
