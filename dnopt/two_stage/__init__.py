"""The open model: what is bought once and what each day does with it, decomposed and checked in AC."""
