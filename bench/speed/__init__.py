"""Times, beside the peers and the last release."""
