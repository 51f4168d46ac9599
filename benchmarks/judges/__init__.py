"""Judges of a result that share no solver code with the package, and the sweep that puts random cases before them."""
