"""The studies that users call, and the network loop behind them."""
