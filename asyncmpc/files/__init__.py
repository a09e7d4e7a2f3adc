"""Read scenarios, and tables as people save them."""
