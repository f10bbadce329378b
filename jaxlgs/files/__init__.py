"""Reading lattices and centres from files."""
