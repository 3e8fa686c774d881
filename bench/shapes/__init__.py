"""Time calls of random shapes beside the peer that a user would take."""
