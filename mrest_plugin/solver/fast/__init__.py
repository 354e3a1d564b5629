"""The fast path: Newton's method on the optimality conditions, from a warm start."""
