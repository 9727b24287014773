"""The model's determinants and quadratic forms as functions of log tau. Internal."""
