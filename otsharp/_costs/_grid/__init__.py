"""Histograms on the nodes of a grid."""
