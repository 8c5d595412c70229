"""A scheduled circuit as arrays, and the ways there and back."""
