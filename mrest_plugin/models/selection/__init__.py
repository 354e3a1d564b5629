"""Sensitivities, and the variables that the data can tell apart."""
