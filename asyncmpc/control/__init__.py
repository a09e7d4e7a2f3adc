"""One agent's step, and the two classes that run it: `Controller` and `Agent`."""
