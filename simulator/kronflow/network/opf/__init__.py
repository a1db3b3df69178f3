"""The full AC problem, in which voltages and Mvar are decisions too."""
