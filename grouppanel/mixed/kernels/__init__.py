"""The compiled passes over the units, in the notation of ``solver/panel.py``."""
