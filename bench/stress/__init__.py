"""Hard problems, checked against an independent oracle."""
