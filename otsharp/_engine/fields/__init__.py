"""What a call can ask for, each with its vector-Jacobian product."""
