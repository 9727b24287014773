"""Bayes factors of sets of terms, and the search among them. Internal."""
