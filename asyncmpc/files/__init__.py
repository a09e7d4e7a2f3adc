"""Read scenarios, and tables as people save them.

A scenario goes from `documents` (the file as plain data) through `subsystems` and `sources` (its
defaults, devices and series) to `scenario`. A table goes from `decoding` (bytes to text) through
`layout` (delimiter and header) and `cells` to `table`, which reads its columns with `decimals`,
`dates` and `zones`. `series` and `charging` make something of those columns.
"""
