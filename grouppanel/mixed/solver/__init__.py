"""The algebra of the mixed model, on the scaled panel of ``panel.py``."""
