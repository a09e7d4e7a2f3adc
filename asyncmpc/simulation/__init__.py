"""The closed loop: a controller against a plant."""
