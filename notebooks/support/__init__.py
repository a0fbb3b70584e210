"""Code that serves the notebooks alone."""
