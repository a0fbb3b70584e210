"""Networks and profiles from outside."""
