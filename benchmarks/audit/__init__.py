"""The cases of the soundness sweep, and the checks of each method, through the public API alone."""
