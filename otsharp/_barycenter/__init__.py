"""Barycenters under both losses."""

from ._api import Barycenter, barycenter, inputs_problem
from ._search import search

__all__ = ["Barycenter", "barycenter", "inputs_problem", "search"]
