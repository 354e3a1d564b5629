"""Benchmark plants, one a module, for examples, tests and your own trials."""
