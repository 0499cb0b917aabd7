# Every part takes the same options.
#   start: [x, y, z], or for a foot offset also one such list for each foot.
#   bound: how far each coordinate may move from its start.
#   prior: how far it is expected to. It holds the coordinates that the motion leaves open.
#   learn: false freezes the part at its start.
#   axes:  the coordinates that are learned.

# The contact point in each foot link's frame, m.
foot_offset: {start: [0.0, 0.0, 0.0], bound: 0.1, prior: 0.015, learn: true, axes: xyz}
# The motion-capture body's origin in the base frame, m.
marker_offset: {start: [0.0, 0.0, 0.0], bound: 0.3, prior: 0.2, learn: true, axes: xyz}
# The rotation vector from the motion-capture body's axes to the base's, rad.
marker_rotation: {start: [0.0, 0.0, 0.0], bound: 0.2, prior: 0.05, learn: true, axes: xyz}
