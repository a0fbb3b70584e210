"""The network and its physics."""
