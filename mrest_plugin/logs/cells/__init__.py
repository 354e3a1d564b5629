"""What one cell says: a number, a limit, a unit, a date or a status."""
