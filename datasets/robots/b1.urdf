<?xml version="1.0"?>
<!-- Unitree B1, without meshes. Rotors, sensors and feet are lumped into the links that carry them. -->
<robot name="b1">
  <link name="base">
    <inertial>
      <mass value="25.797"/> <origin xyz="0.008709 0.002174 0.00292"/>
      <inertia ixx="0.18895" ixy="-0.0013936" ixz="-0.027976" iyy="0.7877" iyz="0.00018955" izz="0.81937"/>
    </inertial>
  </link>
  <joint name="imu_joint" type="fixed">
    <parent link="base"/> <child link="imu_link"/> <origin xyz="0 0 0"/>
  </joint>
  <link name="imu_link"/>

  <joint name="FL_hip_joint" type="revolute">
    <parent link="base"/> <child link="FL_hip"/>
    <origin xyz="0.3455 0.072 0"/> <axis xyz="1 0 0"/>
    <limit lower="-0.75" upper="0.75" effort="91.0035" velocity="19.69"/>
  </joint>
  <link name="FL_hip">
    <inertial>
      <mass value="2.366"/> <origin xyz="-0.018016 0.009712 9.7e-05"/>
      <inertia ixx="0.0045518" ixy="-0.00028612" ixz="-3.849e-06" iyy="0.0097914" iyz="1.801e-06" izz="0.0066433"/>
    </inertial>
  </link>
  <joint name="FL_thigh_joint" type="revolute">
    <parent link="FL_hip"/> <child link="FL_thigh"/>
    <origin xyz="0 0.12675 0"/> <axis xyz="0 1 0"/>
    <limit lower="-1" upper="3.5" effort="93.33" velocity="23.32"/>
  </joint>
  <link name="FL_thigh">
    <inertial>
      <mass value="4.2"/> <origin xyz="-0.00022 -0.030173 -0.050738"/>
      <inertia ixx="0.04581" ixy="0.0001301" ixz="-0.0023471" iyy="0.047673" iyz="0.0063461" izz="0.0093158"/>
    </inertial>
  </link>
  <joint name="FL_calf_joint" type="revolute">
    <parent link="FL_thigh"/> <child link="FL_calf"/>
    <origin xyz="0 0 -0.35"/> <axis xyz="0 1 0"/>
    <limit lower="-2.6" upper="-0.6" effort="140" velocity="15.55"/>
  </joint>
  <link name="FL_calf">
    <inertial>
      <mass value="0.907"/> <origin xyz="0.004948 0 -0.210919"/>
      <inertia ixx="0.016067" ixy="5.2e-08" ixz="0.00021362" iyy="0.016216" iyz="4.61e-07" izz="0.00040905"/>
    </inertial>
  </link>
  <joint name="FL_foot_fixed" type="fixed">
    <parent link="FL_calf"/> <child link="FL_foot"/> <origin xyz="0 0 -0.35"/>
  </joint>
  <link name="FL_foot"><collision><geometry><sphere radius="0.04"/></geometry></collision></link>

  <joint name="FR_hip_joint" type="revolute">
    <parent link="base"/> <child link="FR_hip"/>
    <origin xyz="0.3455 -0.072 0"/> <axis xyz="1 0 0"/>
    <limit lower="-0.75" upper="0.75" effort="91.0035" velocity="19.69"/>
  </joint>
  <link name="FR_hip">
    <inertial>
      <mass value="2.366"/> <origin xyz="-0.018016 -0.009712 9.7e-05"/>
      <inertia ixx="0.0045518" ixy="0.00028612" ixz="-3.849e-06" iyy="0.0097914" iyz="-1.801e-06" izz="0.0066433"/>
    </inertial>
  </link>
  <joint name="FR_thigh_joint" type="revolute">
    <parent link="FR_hip"/> <child link="FR_thigh"/>
    <origin xyz="0 -0.12675 0"/> <axis xyz="0 1 0"/>
    <limit lower="-1" upper="3.5" effort="93.33" velocity="23.32"/>
  </joint>
  <link name="FR_thigh">
    <inertial>
      <mass value="4.2"/> <origin xyz="-0.00022 0.030173 -0.050738"/>
      <inertia ixx="0.04581" ixy="-0.0001301" ixz="-0.0023471" iyy="0.047673" iyz="-0.0063461" izz="0.0093158"/>
    </inertial>
  </link>
  <joint name="FR_calf_joint" type="revolute">
    <parent link="FR_thigh"/> <child link="FR_calf"/>
    <origin xyz="0 0 -0.35"/> <axis xyz="0 1 0"/>
    <limit lower="-2.6" upper="-0.6" effort="140" velocity="15.55"/>
  </joint>
  <link name="FR_calf">
    <inertial>
      <mass value="0.907"/> <origin xyz="0.004948 0 -0.210919"/>
      <inertia ixx="0.016067" ixy="5.2e-08" ixz="0.00021362" iyy="0.016216" iyz="4.61e-07" izz="0.00040905"/>
    </inertial>
  </link>
  <joint name="FR_foot_fixed" type="fixed">
    <parent link="FR_calf"/> <child link="FR_foot"/> <origin xyz="0 0 -0.35"/>
  </joint>
  <link name="FR_foot"><collision><geometry><sphere radius="0.04"/></geometry></collision></link>

  <joint name="RL_hip_joint" type="revolute">
    <parent link="base"/> <child link="RL_hip"/>
    <origin xyz="-0.3455 0.072 0"/> <axis xyz="1 0 0"/>
    <limit lower="-0.75" upper="0.75" effort="91.0035" velocity="19.69"/>
  </joint>
  <link name="RL_hip">
    <inertial>
      <mass value="2.366"/> <origin xyz="0.018016 0.009712 9.7e-05"/>
      <inertia ixx="0.0045518" ixy="0.00028612" ixz="3.849e-06" iyy="0.0097914" iyz="1.801e-06" izz="0.0066433"/>
    </inertial>
  </link>
  <joint name="RL_thigh_joint" type="revolute">
    <parent link="RL_hip"/> <child link="RL_thigh"/>
    <origin xyz="0 0.12675 0"/> <axis xyz="0 1 0"/>
    <limit lower="-1" upper="3.5" effort="93.33" velocity="23.32"/>
  </joint>
  <link name="RL_thigh">
    <inertial>
      <mass value="4.2"/> <origin xyz="-0.00022 -0.030173 -0.050738"/>
      <inertia ixx="0.04581" ixy="0.0001301" ixz="-0.0023471" iyy="0.047673" iyz="0.0063461" izz="0.0093158"/>
    </inertial>
  </link>
  <joint name="RL_calf_joint" type="revolute">
    <parent link="RL_thigh"/> <child link="RL_calf"/>
    <origin xyz="0 0 -0.35"/> <axis xyz="0 1 0"/>
    <limit lower="-2.6" upper="-0.6" effort="140" velocity="15.55"/>
  </joint>
  <link name="RL_calf">
    <inertial>
      <mass value="0.907"/> <origin xyz="0.004948 0 -0.210919"/>
      <inertia ixx="0.016067" ixy="5.2e-08" ixz="0.00021362" iyy="0.016216" iyz="4.61e-07" izz="0.00040905"/>
    </inertial>
  </link>
  <joint name="RL_foot_fixed" type="fixed">
    <parent link="RL_calf"/> <child link="RL_foot"/> <origin xyz="0 0 -0.35"/>
  </joint>
  <link name="RL_foot"><collision><geometry><sphere radius="0.04"/></geometry></collision></link>

  <joint name="RR_hip_joint" type="revolute">
    <parent link="base"/> <child link="RR_hip"/>
    <origin xyz="-0.3455 -0.072 0"/> <axis xyz="1 0 0"/>
    <limit lower="-0.75" upper="0.75" effort="91.0035" velocity="19.69"/>
  </joint>
  <link name="RR_hip">
    <inertial>
      <mass value="2.366"/> <origin xyz="0.018016 -0.009712 9.7e-05"/>
      <inertia ixx="0.0045518" ixy="-0.00028612" ixz="3.849e-06" iyy="0.0097914" iyz="-1.801e-06" izz="0.0066433"/>
    </inertial>
  </link>
  <joint name="RR_thigh_joint" type="revolute">
    <parent link="RR_hip"/> <child link="RR_thigh"/>
    <origin xyz="0 -0.12675 0"/> <axis xyz="0 1 0"/>
    <limit lower="-1" upper="3.5" effort="93.33" velocity="23.32"/>
  </joint>
  <link name="RR_thigh">
    <inertial>
      <mass value="4.2"/> <origin xyz="-0.00022 0.030173 -0.050738"/>
      <inertia ixx="0.04581" ixy="-0.0001301" ixz="-0.0023471" iyy="0.047673" iyz="-0.0063461" izz="0.0093158"/>
    </inertial>
  </link>
  <joint name="RR_calf_joint" type="revolute">
    <parent link="RR_thigh"/> <child link="RR_calf"/>
    <origin xyz="0 0 -0.35"/> <axis xyz="0 1 0"/>
    <limit lower="-2.6" upper="-0.6" effort="140" velocity="15.55"/>
  </joint>
  <link name="RR_calf">
    <inertial>
      <mass value="0.907"/> <origin xyz="0.004948 0 -0.210919"/>
      <inertia ixx="0.016067" ixy="5.2e-08" ixz="0.00021362" iyy="0.016216" iyz="4.61e-07" izz="0.00040905"/>
    </inertial>
  </link>
  <joint name="RR_foot_fixed" type="fixed">
    <parent link="RR_calf"/> <child link="RR_foot"/> <origin xyz="0 0 -0.35"/>
  </joint>
  <link name="RR_foot"><collision><geometry><sphere radius="0.04"/></geometry></collision></link>
</robot>
