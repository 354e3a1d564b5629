"""do-mpc's structures: what the user declares, and results in the host's form."""
