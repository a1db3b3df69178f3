"""Network-aware economic dispatch, checked by AC power flow."""

__version__ = "0.1.0"
