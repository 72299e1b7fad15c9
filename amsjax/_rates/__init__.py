"""Mean times, built from whole runs of a method."""
