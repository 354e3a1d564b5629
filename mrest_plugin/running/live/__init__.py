"""Any estimator on a running plant, and its connection to an OPC UA server."""
