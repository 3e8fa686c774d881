"""The exact cost between proven bounds."""
