"""The samplers, their starts, and the calibration of the learning rate."""
