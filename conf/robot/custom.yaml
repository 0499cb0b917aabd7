# Any robot: robot=custom robot.urdf=my_robot.urdf robot.feet=[left_sole,right_sole] robot.imu_frame=imu_link

# What reports call the robot.
name: custom
# A URDF file (expand xacro first). Its root link is the base. Meshes are never opened.
urdf: ???
# The 1 to 8 links whose origins touch the ground. A log's contact_FOOT or force_FOOT columns use these names.
feet: ???
# The link in whose axes the gyro and the accelerometer report. It may be turned, offset or behind joints.
imu_frame: ???
