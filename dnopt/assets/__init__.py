"""Things that can be built or controlled; each gives a `Control` that any formulation takes."""
