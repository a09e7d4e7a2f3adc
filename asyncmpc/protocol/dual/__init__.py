"""What the two methods that respond to prices share."""
