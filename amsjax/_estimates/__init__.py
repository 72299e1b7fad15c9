"""Per-run results, their summary and diagnostics, and their files."""
