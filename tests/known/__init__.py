"""Inputs that once broke a law, each with its right value."""
