"""What a solve hands back: checks, plans and plots."""
