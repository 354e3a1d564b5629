"""From a file or a DataFrame to tables of named columns with raw cells."""
