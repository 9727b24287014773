"""The Fit: its summaries, maps, diagnostics and file. Internal."""
