"""A cost on listed pairs, whose time and memory are linear in their number."""
