<?xml version="1.0"?>
<!-- Unitree Go1, without meshes. Rotors, sensors and feet are lumped into the links that carry them. -->
<robot name="go1">
  <link name="base">
    <inertial>
      <mass value="5.56108"/> <origin xyz="0.020866 0.00186 -0.000469"/>
      <inertia ixx="0.018154" ixy="-0.00024608" ixz="-0.00029" iyy="0.068004" iyz="-4.0923e-05" izz="0.077434"/>
    </inertial>
  </link>
  <joint name="imu_joint" type="fixed">
    <parent link="base"/> <child link="imu_link"/> <origin xyz="-0.01592 -0.06659 -0.00617"/>
  </joint>
  <link name="imu_link"/>

  <joint name="FL_hip_joint" type="revolute">
    <parent link="base"/> <child link="FL_hip"/>
    <origin xyz="0.1881 0.04675 0"/> <axis xyz="1 0 0"/>
    <limit lower="-0.863" upper="0.863" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="FL_hip">
    <inertial>
      <mass value="0.68"/> <origin xyz="-0.004917 -0.007626 -8.9e-05"/>
      <inertia ixx="0.00039938" ixy="-1.459e-05" ixz="1.246e-06" iyy="0.00073342" iyz="1.575e-06" izz="0.00046842"/>
    </inertial>
  </link>
  <joint name="FL_thigh_joint" type="revolute">
    <parent link="FL_hip"/> <child link="FL_thigh"/>
    <origin xyz="0 0.08 0"/> <axis xyz="0 1 0"/>
    <limit lower="-0.686" upper="4.501" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="FL_thigh">
    <inertial>
      <mass value="1.009"/> <origin xyz="-0.003047 -0.019315 -0.0305"/>
      <inertia ixx="0.0045988" ixy="6.1374e-05" ixz="-0.00022753" iyy="0.0046892" iyz="0.00061081" izz="0.00081745"/>
    </inertial>
  </link>
  <joint name="FL_calf_joint" type="revolute">
    <parent link="FL_thigh"/> <child link="FL_calf"/>
    <origin xyz="0 0 -0.213"/> <axis xyz="0 1 0"/>
    <limit lower="-2.818" upper="-0.888" effort="35.55" velocity="20.06"/>
  </joint>
  <link name="FL_calf">
    <inertial>
      <mass value="0.195862"/> <origin xyz="0.004299 0.000977 -0.146197"/>
      <inertia ixx="0.0014845" ixy="-6.19e-07" ixz="-1.7721e-05" iyy="0.0014976" iyz="-3.566e-06" izz="3.6068e-05"/>
    </inertial>
  </link>
  <joint name="FL_foot_fixed" type="fixed">
    <parent link="FL_calf"/> <child link="FL_foot"/> <origin xyz="0 0 -0.213"/>
  </joint>
  <link name="FL_foot"><collision><geometry><sphere radius="0.02"/></geometry></collision></link>

  <joint name="FR_hip_joint" type="revolute">
    <parent link="base"/> <child link="FR_hip"/>
    <origin xyz="0.1881 -0.04675 0"/> <axis xyz="1 0 0"/>
    <limit lower="-0.863" upper="0.863" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="FR_hip">
    <inertial>
      <mass value="0.68"/> <origin xyz="-0.004917 0.007626 -8.9e-05"/>
      <inertia ixx="0.00039938" ixy="1.459e-05" ixz="1.246e-06" iyy="0.00073342" iyz="-1.575e-06" izz="0.00046842"/>
    </inertial>
  </link>
  <joint name="FR_thigh_joint" type="revolute">
    <parent link="FR_hip"/> <child link="FR_thigh"/>
    <origin xyz="0 -0.08 0"/> <axis xyz="0 1 0"/>
    <limit lower="-0.686" upper="4.501" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="FR_thigh">
    <inertial>
      <mass value="1.009"/> <origin xyz="-0.003047 0.019315 -0.0305"/>
      <inertia ixx="0.0045988" ixy="-6.1374e-05" ixz="-0.00022753" iyy="0.0046892" iyz="-0.00061081" izz="0.00081745"/>
    </inertial>
  </link>
  <joint name="FR_calf_joint" type="revolute">
    <parent link="FR_thigh"/> <child link="FR_calf"/>
    <origin xyz="0 0 -0.213"/> <axis xyz="0 1 0"/>
    <limit lower="-2.818" upper="-0.888" effort="35.55" velocity="20.06"/>
  </joint>
  <link name="FR_calf">
    <inertial>
      <mass value="0.195862"/> <origin xyz="0.004299 0.000977 -0.146197"/>
      <inertia ixx="0.0014845" ixy="-6.19e-07" ixz="-1.7721e-05" iyy="0.0014976" iyz="-3.566e-06" izz="3.6068e-05"/>
    </inertial>
  </link>
  <joint name="FR_foot_fixed" type="fixed">
    <parent link="FR_calf"/> <child link="FR_foot"/> <origin xyz="0 0 -0.213"/>
  </joint>
  <link name="FR_foot"><collision><geometry><sphere radius="0.02"/></geometry></collision></link>

  <joint name="RL_hip_joint" type="revolute">
    <parent link="base"/> <child link="RL_hip"/>
    <origin xyz="-0.1881 0.04675 0"/> <axis xyz="1 0 0"/>
    <limit lower="-0.863" upper="0.863" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="RL_hip">
    <inertial>
      <mass value="0.68"/> <origin xyz="0.004917 -0.007626 -8.9e-05"/>
      <inertia ixx="0.00039938" ixy="1.459e-05" ixz="-1.246e-06" iyy="0.00073342" iyz="1.575e-06" izz="0.00046842"/>
    </inertial>
  </link>
  <joint name="RL_thigh_joint" type="revolute">
    <parent link="RL_hip"/> <child link="RL_thigh"/>
    <origin xyz="0 0.08 0"/> <axis xyz="0 1 0"/>
    <limit lower="-0.686" upper="4.501" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="RL_thigh">
    <inertial>
      <mass value="1.009"/> <origin xyz="-0.003047 -0.019315 -0.0305"/>
      <inertia ixx="0.0045988" ixy="6.1374e-05" ixz="-0.00022753" iyy="0.0046892" iyz="0.00061081" izz="0.00081745"/>
    </inertial>
  </link>
  <joint name="RL_calf_joint" type="revolute">
    <parent link="RL_thigh"/> <child link="RL_calf"/>
    <origin xyz="0 0 -0.213"/> <axis xyz="0 1 0"/>
    <limit lower="-2.818" upper="-0.888" effort="35.55" velocity="20.06"/>
  </joint>
  <link name="RL_calf">
    <inertial>
      <mass value="0.195862"/> <origin xyz="0.004299 0.000977 -0.146197"/>
      <inertia ixx="0.0014845" ixy="-6.19e-07" ixz="-1.7721e-05" iyy="0.0014976" iyz="-3.566e-06" izz="3.6068e-05"/>
    </inertial>
  </link>
  <joint name="RL_foot_fixed" type="fixed">
    <parent link="RL_calf"/> <child link="RL_foot"/> <origin xyz="0 0 -0.213"/>
  </joint>
  <link name="RL_foot"><collision><geometry><sphere radius="0.02"/></geometry></collision></link>

  <joint name="RR_hip_joint" type="revolute">
    <parent link="base"/> <child link="RR_hip"/>
    <origin xyz="-0.1881 -0.04675 0"/> <axis xyz="1 0 0"/>
    <limit lower="-0.863" upper="0.863" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="RR_hip">
    <inertial>
      <mass value="0.68"/> <origin xyz="0.004917 0.007626 -8.9e-05"/>
      <inertia ixx="0.00039938" ixy="-1.459e-05" ixz="-1.246e-06" iyy="0.00073342" iyz="-1.575e-06" izz="0.00046842"/>
    </inertial>
  </link>
  <joint name="RR_thigh_joint" type="revolute">
    <parent link="RR_hip"/> <child link="RR_thigh"/>
    <origin xyz="0 -0.08 0"/> <axis xyz="0 1 0"/>
    <limit lower="-0.686" upper="4.501" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="RR_thigh">
    <inertial>
      <mass value="1.009"/> <origin xyz="-0.003047 0.019315 -0.0305"/>
      <inertia ixx="0.0045988" ixy="-6.1374e-05" ixz="-0.00022753" iyy="0.0046892" iyz="-0.00061081" izz="0.00081745"/>
    </inertial>
  </link>
  <joint name="RR_calf_joint" type="revolute">
    <parent link="RR_thigh"/> <child link="RR_calf"/>
    <origin xyz="0 0 -0.213"/> <axis xyz="0 1 0"/>
    <limit lower="-2.818" upper="-0.888" effort="35.55" velocity="20.06"/>
  </joint>
  <link name="RR_calf">
    <inertial>
      <mass value="0.195862"/> <origin xyz="0.004299 0.000977 -0.146197"/>
      <inertia ixx="0.0014845" ixy="-6.19e-07" ixz="-1.7721e-05" iyy="0.0014976" iyz="-3.566e-06" izz="3.6068e-05"/>
    </inertial>
  </link>
  <joint name="RR_foot_fixed" type="fixed">
    <parent link="RR_calf"/> <child link="RR_foot"/> <origin xyz="0 0 -0.213"/>
  </joint>
  <link name="RR_foot"><collision><geometry><sphere radius="0.02"/></geometry></collision></link>
</robot>
