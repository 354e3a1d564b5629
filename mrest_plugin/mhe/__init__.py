"""The do-mpc adapter."""
