"""Methods for the paths of a Markov chain."""
