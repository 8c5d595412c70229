"""The likelihood fit of exp(tL), region by region."""
