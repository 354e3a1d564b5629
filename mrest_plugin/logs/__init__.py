"""From log files to a tidy DataFrame."""
