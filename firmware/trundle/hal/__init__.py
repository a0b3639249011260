"""Hardware abstraction: motors, counters, watchdogs, resets, the tick timer, files and heap."""
