"""The particle engine: draws and Markov moves above a bar, for static problems and counting."""
