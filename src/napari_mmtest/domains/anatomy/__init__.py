"""The automatic method: domains from expression and position, nested from coarse to fine."""
