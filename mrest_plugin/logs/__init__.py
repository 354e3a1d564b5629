"""Reading log files, replaying them through an estimator, and plotting the result."""
