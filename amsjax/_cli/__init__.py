"""The `amsjax` command."""
