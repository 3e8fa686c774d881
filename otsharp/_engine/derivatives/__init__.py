"""Forward mode, and derivatives beyond the first: each field as a formula in a graph."""
