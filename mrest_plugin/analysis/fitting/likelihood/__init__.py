"""The likelihood of one log: by a CasADi recursion, or by running any filter."""
