"""From a table to one reading a row, and the checks that the result makes sense."""
