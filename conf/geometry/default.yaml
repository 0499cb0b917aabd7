# start: [x, y, z] in m. bound: how far each coordinate may move from it. learn: false freezes it.
# axes: the coordinates that are learned.

# The contact point in each foot link's frame. `start` may also be one [x, y, z] for each foot.
foot_offset: {start: [0.0, 0.0, 0.0], bound: 0.1, learn: true, axes: xyz}
# The motion-capture body's origin in the base frame.
marker_offset: {start: [0.0, 0.0, 0.0], bound: 0.3, learn: true, axes: xyz}
