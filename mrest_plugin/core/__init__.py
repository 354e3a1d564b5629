"""Readings, the timeline, Gaussian algebra, checks, errors and checkpoints."""
