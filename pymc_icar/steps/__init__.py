"""What reads a PyMC model: the step methods, spm, and what follows sampling."""
