"""Timed readings into any estimator: replay, its results and their plots."""
