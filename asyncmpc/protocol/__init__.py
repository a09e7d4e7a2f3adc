"""Pure state machines. Mail and a response go in; messages and perhaps a verdict come out.

Nothing here knows of asyncio, clocks, threads or sockets.
"""
