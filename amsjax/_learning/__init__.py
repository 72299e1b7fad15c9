"""Learning the committor, to serve as a guide or as a coordinate."""
