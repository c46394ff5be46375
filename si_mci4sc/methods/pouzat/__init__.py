"""Pouzat, Mazor and Laurent (2002): a model of the noise, tests of units against it, and a sorter."""
