"""What steps and runs return, with their plots and files."""
