"""The mathematics of one subsystem. Nothing here knows of other agents, time or threads."""
