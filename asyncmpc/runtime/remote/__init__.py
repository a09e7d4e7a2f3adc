"""One agent per process: its wire format, its guard on incoming mail, and Zenoh."""
