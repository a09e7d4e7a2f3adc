"""What is worked out once, before any step: terminal laws and sets, tubes, filters, the fleet."""
