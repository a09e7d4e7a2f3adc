"""Time and messages: clocks, channels, threads, the wire format and Zenoh."""
