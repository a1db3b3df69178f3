"""Network-aware economic dispatch, checked by AC power flow."""

__version__ = "0.1.0"

from kronflow.studies.case import load as load
