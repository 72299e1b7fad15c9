"""Everything that exists for the compiler's sake. Nothing here knows about rare events."""
