<?xml version="1.0"?>
<!-- Unitree G1, without meshes. The waist, arms and head are lumped into the pelvis at their zero angles. -->
<robot name="g1">
  <link name="pelvis">
    <inertial>
      <mass value="18.9691"/> <origin xyz="0.022632 0.000145 0.139697"/>
      <inertia ixx="0.57918" ixy="9.8631e-05" ixz="0.017475" iyy="0.48754" iyz="-0.00024627" izz="0.25933"/>
    </inertial>
  </link>
  <joint name="imu_in_pelvis_joint" type="fixed">
    <parent link="pelvis"/> <child link="imu_in_pelvis"/> <origin xyz="0.04525 0 -0.08339"/>
  </joint>
  <link name="imu_in_pelvis"/>

  <joint name="left_hip_pitch_joint" type="revolute">
    <parent link="pelvis"/> <child link="left_hip_pitch_link"/>
    <origin xyz="0 0.064452 -0.1027"/> <axis xyz="0 1 0"/>
    <limit lower="-2.5307" upper="2.8798" effort="88" velocity="32"/>
  </joint>
  <link name="left_hip_pitch_link">
    <inertial>
      <mass value="1.35"/> <origin xyz="0.002741 0.047791 -0.02606"/>
      <inertia ixx="0.001811" ixy="3.68e-05" ixz="-3.44e-05" iyy="0.0014193" iyz="0.000171" izz="0.0012812"/>
    </inertial>
  </link>
  <joint name="left_hip_roll_joint" type="revolute">
    <parent link="left_hip_pitch_link"/> <child link="left_hip_roll_link"/>
    <origin xyz="0 0.052 -0.030465" rpy="0 -0.1749 0"/> <axis xyz="1 0 0"/>
    <limit lower="-0.5236" upper="2.9671" effort="139" velocity="20"/>
  </joint>
  <link name="left_hip_roll_link">
    <inertial>
      <mass value="1.52"/> <origin xyz="0.029812 -0.001045 -0.087934"/>
      <inertia ixx="0.0023773" ixy="-3.8e-06" ixz="-0.0003908" iyy="0.0024123" iyz="1.84e-05" izz="0.0016595"/>
    </inertial>
  </link>
  <joint name="left_hip_yaw_joint" type="revolute">
    <parent link="left_hip_roll_link"/> <child link="left_hip_yaw_link"/>
    <origin xyz="0.025001 0 -0.12412"/> <axis xyz="0 0 1"/>
    <limit lower="-2.7576" upper="2.7576" effort="88" velocity="32"/>
  </joint>
  <link name="left_hip_yaw_link">
    <inertial>
      <mass value="1.702"/> <origin xyz="-0.057709 -0.010981 -0.15078"/>
      <inertia ixx="0.0057774" ixy="-0.0005411" ixz="-0.0023948" iyy="0.0076124" iyz="-0.0007072" izz="0.003149"/>
    </inertial>
  </link>
  <joint name="left_knee_joint" type="revolute">
    <parent link="left_hip_yaw_link"/> <child link="left_knee_link"/>
    <origin xyz="-0.078273 0.0021489 -0.17734" rpy="0 0.1749 0"/> <axis xyz="0 1 0"/>
    <limit lower="-0.087267" upper="2.8798" effort="139" velocity="20"/>
  </joint>
  <link name="left_knee_link">
    <inertial>
      <mass value="1.932"/> <origin xyz="0.005457 0.003964 -0.12074"/>
      <inertia ixx="0.011329" ixy="4.82e-05" ixz="-4.49e-05" iyy="0.011277" iyz="-0.0007146" izz="0.0015168"/>
    </inertial>
  </link>
  <joint name="left_ankle_pitch_joint" type="revolute">
    <parent link="left_knee_link"/> <child link="left_ankle_pitch_link"/>
    <origin xyz="0 -9.4445e-05 -0.30001"/> <axis xyz="0 1 0"/>
    <limit lower="-0.87267" upper="0.5236" effort="35" velocity="30"/>
  </joint>
  <link name="left_ankle_pitch_link">
    <inertial>
      <mass value="0.074"/> <origin xyz="-0.007269 0 0.011137"/>
      <inertia ixx="8.4e-06" ixy="0" ixz="-2.9e-06" iyy="1.89e-05" iyz="0" izz="1.26e-05"/>
    </inertial>
  </link>
  <joint name="left_ankle_roll_joint" type="revolute">
    <parent link="left_ankle_pitch_link"/> <child link="left_ankle_roll_link"/>
    <origin xyz="0 0 -0.017558"/> <axis xyz="1 0 0"/>
    <limit lower="-0.2618" upper="0.2618" effort="35" velocity="30"/>
  </joint>
  <link name="left_ankle_roll_link">
    <inertial>
      <mass value="0.608"/> <origin xyz="0.026505 0 -0.016425"/>
      <inertia ixx="0.0002231" ixy="2e-07" ixz="8.91e-05" iyy="0.0016161" iyz="-1e-07" izz="0.0016667"/>
    </inertial>
  </link>
  <joint name="left_heel_outer_fixed" type="fixed">
    <parent link="left_ankle_roll_link"/> <child link="left_heel_outer"/> <origin xyz="-0.05 0.025 -0.03"/>
  </joint>
  <link name="left_heel_outer"><collision><geometry><sphere radius="0.005"/></geometry></collision></link>
  <joint name="left_heel_inner_fixed" type="fixed">
    <parent link="left_ankle_roll_link"/> <child link="left_heel_inner"/> <origin xyz="-0.05 -0.025 -0.03"/>
  </joint>
  <link name="left_heel_inner"><collision><geometry><sphere radius="0.005"/></geometry></collision></link>
  <joint name="left_toe_outer_fixed" type="fixed">
    <parent link="left_ankle_roll_link"/> <child link="left_toe_outer"/> <origin xyz="0.12 0.03 -0.03"/>
  </joint>
  <link name="left_toe_outer"><collision><geometry><sphere radius="0.005"/></geometry></collision></link>
  <joint name="left_toe_inner_fixed" type="fixed">
    <parent link="left_ankle_roll_link"/> <child link="left_toe_inner"/> <origin xyz="0.12 -0.03 -0.03"/>
  </joint>
  <link name="left_toe_inner"><collision><geometry><sphere radius="0.005"/></geometry></collision></link>

  <joint name="right_hip_pitch_joint" type="revolute">
    <parent link="pelvis"/> <child link="right_hip_pitch_link"/>
    <origin xyz="0 -0.064452 -0.1027"/> <axis xyz="0 1 0"/>
    <limit lower="-2.5307" upper="2.8798" effort="88" velocity="32"/>
  </joint>
  <link name="right_hip_pitch_link">
    <inertial>
      <mass value="1.35"/> <origin xyz="0.002741 -0.047791 -0.02606"/>
      <inertia ixx="0.001811" ixy="-3.68e-05" ixz="-3.44e-05" iyy="0.0014193" iyz="-0.000171" izz="0.0012812"/>
    </inertial>
  </link>
  <joint name="right_hip_roll_joint" type="revolute">
    <parent link="right_hip_pitch_link"/> <child link="right_hip_roll_link"/>
    <origin xyz="0 -0.052 -0.030465" rpy="0 -0.1749 0"/> <axis xyz="1 0 0"/>
    <limit lower="-2.9671" upper="0.5236" effort="139" velocity="20"/>
  </joint>
  <link name="right_hip_roll_link">
    <inertial>
      <mass value="1.52"/> <origin xyz="0.029812 0.001045 -0.087934"/>
      <inertia ixx="0.0023773" ixy="3.8e-06" ixz="-0.0003908" iyy="0.0024123" iyz="-1.84e-05" izz="0.0016595"/>
    </inertial>
  </link>
  <joint name="right_hip_yaw_joint" type="revolute">
    <parent link="right_hip_roll_link"/> <child link="right_hip_yaw_link"/>
    <origin xyz="0.025001 0 -0.12412"/> <axis xyz="0 0 1"/>
    <limit lower="-2.7576" upper="2.7576" effort="88" velocity="32"/>
  </joint>
  <link name="right_hip_yaw_link">
    <inertial>
      <mass value="1.702"/> <origin xyz="-0.057709 0.010981 -0.15078"/>
      <inertia ixx="0.0057774" ixy="0.0005411" ixz="-0.0023948" iyy="0.0076124" iyz="0.0007072" izz="0.003149"/>
    </inertial>
  </link>
  <joint name="right_knee_joint" type="revolute">
    <parent link="right_hip_yaw_link"/> <child link="right_knee_link"/>
    <origin xyz="-0.078273 -0.0021489 -0.17734" rpy="0 0.1749 0"/> <axis xyz="0 1 0"/>
    <limit lower="-0.087267" upper="2.8798" effort="139" velocity="20"/>
  </joint>
  <link name="right_knee_link">
    <inertial>
      <mass value="1.932"/> <origin xyz="0.005457 -0.003964 -0.12074"/>
      <inertia ixx="0.011329" ixy="-4.82e-05" ixz="4.49e-05" iyy="0.011277" iyz="0.0007146" izz="0.0015168"/>
    </inertial>
  </link>
  <joint name="right_ankle_pitch_joint" type="revolute">
    <parent link="right_knee_link"/> <child link="right_ankle_pitch_link"/>
    <origin xyz="0 9.4445e-05 -0.30001"/> <axis xyz="0 1 0"/>
    <limit lower="-0.87267" upper="0.5236" effort="35" velocity="30"/>
  </joint>
  <link name="right_ankle_pitch_link">
    <inertial>
      <mass value="0.074"/> <origin xyz="-0.007269 0 0.011137"/>
      <inertia ixx="8.4e-06" ixy="0" ixz="-2.9e-06" iyy="1.89e-05" iyz="0" izz="1.26e-05"/>
    </inertial>
  </link>
  <joint name="right_ankle_roll_joint" type="revolute">
    <parent link="right_ankle_pitch_link"/> <child link="right_ankle_roll_link"/>
    <origin xyz="0 0 -0.017558"/> <axis xyz="1 0 0"/>
    <limit lower="-0.2618" upper="0.2618" effort="35" velocity="30"/>
  </joint>
  <link name="right_ankle_roll_link">
    <inertial>
      <mass value="0.608"/> <origin xyz="0.026505 0 -0.016425"/>
      <inertia ixx="0.0002231" ixy="-2e-07" ixz="8.91e-05" iyy="0.0016161" iyz="1e-07" izz="0.0016667"/>
    </inertial>
  </link>
  <joint name="right_heel_outer_fixed" type="fixed">
    <parent link="right_ankle_roll_link"/> <child link="right_heel_outer"/> <origin xyz="-0.05 -0.025 -0.03"/>
  </joint>
  <link name="right_heel_outer"><collision><geometry><sphere radius="0.005"/></geometry></collision></link>
  <joint name="right_heel_inner_fixed" type="fixed">
    <parent link="right_ankle_roll_link"/> <child link="right_heel_inner"/> <origin xyz="-0.05 0.025 -0.03"/>
  </joint>
  <link name="right_heel_inner"><collision><geometry><sphere radius="0.005"/></geometry></collision></link>
  <joint name="right_toe_outer_fixed" type="fixed">
    <parent link="right_ankle_roll_link"/> <child link="right_toe_outer"/> <origin xyz="0.12 -0.03 -0.03"/>
  </joint>
  <link name="right_toe_outer"><collision><geometry><sphere radius="0.005"/></geometry></collision></link>
  <joint name="right_toe_inner_fixed" type="fixed">
    <parent link="right_ankle_roll_link"/> <child link="right_toe_inner"/> <origin xyz="0.12 0.03 -0.03"/>
  </joint>
  <link name="right_toe_inner"><collision><geometry><sphere radius="0.005"/></geometry></collision></link>
</robot>
