"""Linear constraints on a window of states."""
