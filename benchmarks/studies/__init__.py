"""Simulation studies, each run as ``python -m benchmarks.studies.NAME``. See docs/studies.md."""
