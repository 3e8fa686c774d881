"""Distances between two clouds of points."""
