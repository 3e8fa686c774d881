"""Barycenters of histograms and of clouds. Start with `_average.py`."""

from ._average import AverageClouds, AverageHistograms
from ._members import Averaged
from ._optimum import Optimum
from ._search import search
