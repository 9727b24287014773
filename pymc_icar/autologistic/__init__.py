"""The autologistic model: coupling, pseudolikelihood and exchange. Internal."""
