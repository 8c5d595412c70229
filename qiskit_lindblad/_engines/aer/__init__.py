"""Programs as circuits for Aer, and their shots."""
