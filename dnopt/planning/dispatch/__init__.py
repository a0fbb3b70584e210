"""Planning for dispatchability (Yi 2023, Chapters 2 to 5), as recipes on the two-stage engine."""
