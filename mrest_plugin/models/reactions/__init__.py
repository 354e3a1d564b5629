"""Reactors described by their chemistry."""
