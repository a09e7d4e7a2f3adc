"""The closed loop, its record and plots, and the central controller to compare with."""
