"""Reading lattices and centres from files, and writing tables."""
