"""Linearised equations, and the steps that solve them."""
