"""do-mpc's side of the estimator. Only this folder touches the private attributes of its MHE."""
