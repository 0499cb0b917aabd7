<?xml version="1.0"?>
<!-- STRIDE, a planar biped. A toe lies along +z of its shin, so a straight knee is at half a turn, not at zero. -->
<robot name="stride">
  <link name="pelvis">
    <inertial>
      <mass value="1.5566"/> <origin xyz="-0.026461 0 -0.046589"/>
      <inertia ixx="0.000659" ixy="0" ixz="0" iyy="0.000659" iyz="0" izz="0.000659"/>
    </inertial>
  </link>

  <joint name="left_hip" type="revolute">
    <parent link="pelvis"/> <child link="left_thigh"/>
    <origin xyz="-0.0265 0 -0.0695"/> <axis xyz="0 1 0"/>
    <limit lower="-6.4" upper="6.4" effort="100" velocity="100"/>
  </joint>
  <link name="left_thigh">
    <inertial>
      <mass value="0.69051"/> <origin xyz="0.001087 0 -0.08282"/>
      <inertia ixx="0.00025" ixy="0" ixz="0" iyy="0.00025" iyz="0" izz="0.00025"/>
    </inertial>
  </link>
  <joint name="left_knee" type="revolute">
    <parent link="left_thigh"/> <child link="left_shin"/>
    <origin xyz="0 0 -0.168"/> <axis xyz="0 1 0"/>
    <limit lower="-6.4" upper="6.4" effort="100" velocity="100"/>
  </joint>
  <link name="left_shin">
    <inertial>
      <mass value="0.19964"/> <origin xyz="0.001274 0 -0.077006"/>
      <inertia ixx="0.000105" ixy="0" ixz="0" iyy="0.000105" iyz="0" izz="0.000105"/>
    </inertial>
  </link>
  <joint name="left_toe_fixed" type="fixed">
    <parent link="left_shin"/> <child link="left_toe"/> <origin xyz="0 0 0.226"/>
  </joint>
  <link name="left_toe">
    <collision> <geometry> <sphere radius="0.0005"/> </geometry> </collision>
  </link>

  <joint name="right_hip" type="revolute">
    <parent link="pelvis"/> <child link="right_thigh"/>
    <origin xyz="-0.0265 0 -0.0695"/> <axis xyz="0 -1 0"/>
    <limit lower="-6.4" upper="6.4" effort="100" velocity="100"/>
  </joint>
  <link name="right_thigh">
    <inertial>
      <mass value="0.69051"/> <origin xyz="0.001133 0 -0.08282"/>
      <inertia ixx="0.00025" ixy="0" ixz="0" iyy="0.00025" iyz="0" izz="0.00025"/>
    </inertial>
  </link>
  <joint name="right_knee" type="revolute">
    <parent link="right_thigh"/> <child link="right_shin"/>
    <origin xyz="0 0 -0.168"/> <axis xyz="0 -1 0"/>
    <limit lower="-6.4" upper="6.4" effort="100" velocity="100"/>
  </joint>
  <link name="right_shin">
    <inertial>
      <mass value="0.19964"/> <origin xyz="0.001271 0 -0.077014"/>
      <inertia ixx="0.000106" ixy="0" ixz="0" iyy="0.000106" iyz="0" izz="0.000106"/>
    </inertial>
  </link>
  <joint name="right_toe_fixed" type="fixed">
    <parent link="right_shin"/> <child link="right_toe"/> <origin xyz="0 0 0.226"/>
  </joint>
  <link name="right_toe">
    <collision> <geometry> <sphere radius="0.0005"/> </geometry> </collision>
  </link>
</robot>
