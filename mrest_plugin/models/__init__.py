"""Models: lifting, reaction extents, constraints, sensitivity, and do-mpc models as functions."""
