"""The AC optimal power flow, in which voltages and reactive power are decisions too."""
