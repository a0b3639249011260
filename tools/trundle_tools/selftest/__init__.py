"""`trundle selftest`: measurements that need a physical board.

The modules in `on_chip` are MicroPython source, which `session` runs from the board's RAM. They
share one namespace there, so they import from each other only for the type checker.
"""
