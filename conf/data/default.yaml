# A log or a folder of logs (docs/logs.md). null: the robot's simulated log.
path: null
# Which recording of the paper's STRIDE file: fast or prime. null: prime for estimator=prime, else fast.
recording: null
# [start, end] in seconds from the first IMU sample of each log. null: 60, 15 and 25% of the time.
train: null
val: null
test: null
# How late the truth is, in s. null: found from the gyro.
truth_delay_s: null
