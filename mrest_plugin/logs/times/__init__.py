"""Which columns hold the time, and what time they give each row."""
