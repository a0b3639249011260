"""Route planning: `maps` reads a map, `values` runs value iteration, `route` finds waypoints.

`large` first reduces a large map to a corridor.
"""
