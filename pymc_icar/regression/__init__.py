"""Formula and table in, labelled results out. Internal."""
