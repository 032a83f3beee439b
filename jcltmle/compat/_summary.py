"""The printed summary. It has a module of its own, since statsmodels is slow to import."""

from .._reporting.render import Report
from ._fields import RNames


class CompatSummary(RNames, Report):
    """A report with R's fields."""
