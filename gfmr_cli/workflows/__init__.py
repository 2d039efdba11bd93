"""Runs from files to files: read, fit, write."""
