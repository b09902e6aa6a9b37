"""The compiled passes over the rows."""
