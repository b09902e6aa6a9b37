"""The compiled samplers, their losses, and the matching of groups."""
