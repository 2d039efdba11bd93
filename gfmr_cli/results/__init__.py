"""The results folder: its files' names, safe writing, and the record."""
