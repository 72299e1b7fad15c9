"""The lane engine: many paths stepped side by side, for every method on paths."""
