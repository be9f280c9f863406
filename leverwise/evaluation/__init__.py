"""Backtests: the accuracy of forecasts and the business value of plans."""
