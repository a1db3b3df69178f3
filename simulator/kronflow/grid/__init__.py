"""Networks as arrays: admittances, limits, power flows, sensitivities and outages."""
