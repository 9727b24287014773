"""The public workflows: fit, select, compare, simulate, coverage and load. Internal."""
