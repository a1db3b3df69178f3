"""N-1 screening of a dispatch, or of every period of a schedule."""

from kronflow.studies.contingencies.result import Contingencies
from kronflow.studies.contingencies.study import contingencies

__all__ = ["Contingencies", "contingencies"]
