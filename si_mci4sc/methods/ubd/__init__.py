"""Unsupervised Bayesian decomposition (Nielsen, 2009, chapter 5, after Ge, Le Carpentier and Farina)."""
