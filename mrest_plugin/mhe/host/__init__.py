"""do-mpc's side of the estimator: its structures, hooks and results."""
