"""The commands: options, progress and exit codes."""
