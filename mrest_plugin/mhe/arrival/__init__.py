"""What stands for the readings behind the window, and what follows from it."""
