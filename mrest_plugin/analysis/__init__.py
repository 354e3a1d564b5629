"""Fault detection, consistency, noise tuning and Monte Carlo studies."""
