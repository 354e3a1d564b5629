"""A sparse nonlinear programme, solved by the fast path or by IPOPT."""
