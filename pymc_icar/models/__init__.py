"""For each kind of model its solve, its result and its PyMC form. Internal."""
