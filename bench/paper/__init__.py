"""The experiments of Luise et al. (2018)."""
