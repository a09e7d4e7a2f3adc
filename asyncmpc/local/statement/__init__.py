"""What a subsystem's keys mean: its problem over one horizon, as a list of costs and bounds."""
