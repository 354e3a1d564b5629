"""The filterpy adapters."""
