"""Formulas, tables, and the matching of rows to areas. Internal."""
