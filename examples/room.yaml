# Two rooms, 3 m by 2 m in all, with a shelf, a table and a cupboard that nobody has looked in.
image: room.png
mode: trinary
resolution: 0.025  # metres per pixel
origin: [-0.4, -0.4, 0.0]  # of the bottom left corner: metres, metres, radians
negate: 0
occupied_thresh: 0.65
free_thresh: 0.196
