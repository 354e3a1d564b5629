"""A do-mpc model as plain functions with exact Jacobians."""
