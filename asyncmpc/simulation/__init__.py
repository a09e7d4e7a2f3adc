"""The closed loop, and the central controller to compare with."""
