"""Figures and the HTML page. Each function takes the result of a study."""

from kronflow.report.commitment import plot_commitment
from kronflow.report.comparisons import plot_comparison, plot_sweep
from kronflow.report.convergence import plot_convergence
from kronflow.report.generation import plot_generation
from kronflow.report.limits import plot_voltages
from kronflow.report.losses import plot_b_matrix, plot_factors, plot_loss_accuracy
from kronflow.report.network import plot_network
from kronflow.report.outages import plot_outages
from kronflow.report.outputs import plot_outputs
from kronflow.report.page import write_report
from kronflow.report.prices import plot_prices
from kronflow.report.series import plot_curve, plot_schedule, plot_storage

__all__ = [
    "plot_b_matrix",
    "plot_commitment",
    "plot_comparison",
    "plot_convergence",
    "plot_curve",
    "plot_factors",
    "plot_generation",
    "plot_loss_accuracy",
    "plot_network",
    "plot_outages",
    "plot_outputs",
    "plot_prices",
    "plot_schedule",
    "plot_storage",
    "plot_sweep",
    "plot_voltages",
    "write_report",
]
