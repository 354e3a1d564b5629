"""The optimisation problem over a window, and how a step's numbers go into it."""
