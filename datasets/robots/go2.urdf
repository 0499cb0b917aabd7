<?xml version="1.0"?>
<!-- Unitree Go2, without meshes. Rotors, sensors and feet are lumped into the links that carry them. -->
<robot name="go2">
  <link name="base">
    <inertial>
      <mass value="7.277"/> <origin xyz="0.020079 0 -0.005103"/>
      <inertia ixx="0.025715" ixy="0.00012166" ixz="0.0015233" iyy="0.10295" iyz="-3.12e-05" izz="0.11265"/>
    </inertial>
  </link>
  <joint name="imu_joint" type="fixed">
    <parent link="base"/> <child link="imu"/> <origin xyz="-0.02557 0 0.04232"/>
  </joint>
  <link name="imu"/>

  <joint name="FL_hip_joint" type="revolute">
    <parent link="base"/> <child link="FL_hip"/>
    <origin xyz="0.1934 0.0465 0"/> <axis xyz="1 0 0"/>
    <limit lower="-1.0472" upper="1.0472" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="FL_hip">
    <inertial>
      <mass value="0.767"/> <origin xyz="-0.004773 0.001697 -9.3e-05"/>
      <inertia ixx="0.00053999" ixy="-2.122e-06" ixz="1.065e-06" iyy="0.00099814" iyz="-1.403e-06" izz="0.00065828"/>
    </inertial>
  </link>
  <joint name="FL_thigh_joint" type="revolute">
    <parent link="FL_hip"/> <child link="FL_thigh"/>
    <origin xyz="0 0.0955 0"/> <axis xyz="0 1 0"/>
    <limit lower="-1.5708" upper="3.4907" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="FL_thigh">
    <inertial>
      <mass value="1.241"/> <origin xyz="-0.003472 -0.023021 -0.030355"/>
      <inertia ixx="0.0059963" ixy="9.0305e-05" ixz="-0.0002991" iyy="0.0060013" iyz="0.00083515" izz="0.0010991"/>
    </inertial>
  </link>
  <joint name="FL_calf_joint" type="revolute">
    <parent link="FL_thigh"/> <child link="FL_calf"/>
    <origin xyz="0 0 -0.213"/> <axis xyz="0 1 0"/>
    <limit lower="-2.7227" upper="-0.83776" effort="45.43" velocity="15.7"/>
  </joint>
  <link name="FL_calf">
    <inertial>
      <mass value="0.194"/> <origin xyz="0.00435 -0.000774 -0.135206"/>
      <inertia ixx="0.0013946" ixy="5.1e-07" ixz="1.48e-07" iyy="0.0014155" iyz="1.1314e-05" izz="4.3484e-05"/>
    </inertial>
  </link>
  <joint name="FL_foot_fixed" type="fixed">
    <parent link="FL_calf"/> <child link="FL_foot"/> <origin xyz="0 0 -0.213"/>
  </joint>
  <link name="FL_foot"><collision><geometry><sphere radius="0.022"/></geometry></collision></link>

  <joint name="FR_hip_joint" type="revolute">
    <parent link="base"/> <child link="FR_hip"/>
    <origin xyz="0.1934 -0.0465 0"/> <axis xyz="1 0 0"/>
    <limit lower="-1.0472" upper="1.0472" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="FR_hip">
    <inertial>
      <mass value="0.767"/> <origin xyz="-0.004773 -0.001697 -9.3e-05"/>
      <inertia ixx="0.00053999" ixy="2.122e-06" ixz="1.065e-06" iyy="0.00099814" iyz="1.403e-06" izz="0.00065828"/>
    </inertial>
  </link>
  <joint name="FR_thigh_joint" type="revolute">
    <parent link="FR_hip"/> <child link="FR_thigh"/>
    <origin xyz="0 -0.0955 0"/> <axis xyz="0 1 0"/>
    <limit lower="-1.5708" upper="3.4907" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="FR_thigh">
    <inertial>
      <mass value="1.241"/> <origin xyz="-0.003472 0.023021 -0.030355"/>
      <inertia ixx="0.0059963" ixy="-9.0305e-05" ixz="-0.0002991" iyy="0.0060013" iyz="-0.00083515" izz="0.0010991"/>
    </inertial>
  </link>
  <joint name="FR_calf_joint" type="revolute">
    <parent link="FR_thigh"/> <child link="FR_calf"/>
    <origin xyz="0 0 -0.213"/> <axis xyz="0 1 0"/>
    <limit lower="-2.7227" upper="-0.83776" effort="45.43" velocity="15.7"/>
  </joint>
  <link name="FR_calf">
    <inertial>
      <mass value="0.194"/> <origin xyz="0.00435 0.000774 -0.135206"/>
      <inertia ixx="0.0013946" ixy="-5.1e-07" ixz="1.48e-07" iyy="0.0014155" iyz="-1.1314e-05" izz="4.3484e-05"/>
    </inertial>
  </link>
  <joint name="FR_foot_fixed" type="fixed">
    <parent link="FR_calf"/> <child link="FR_foot"/> <origin xyz="0 0 -0.213"/>
  </joint>
  <link name="FR_foot"><collision><geometry><sphere radius="0.022"/></geometry></collision></link>

  <joint name="RL_hip_joint" type="revolute">
    <parent link="base"/> <child link="RL_hip"/>
    <origin xyz="-0.1934 0.0465 0"/> <axis xyz="1 0 0"/>
    <limit lower="-1.0472" upper="1.0472" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="RL_hip">
    <inertial>
      <mass value="0.767"/> <origin xyz="0.004773 0.001697 -9.3e-05"/>
      <inertia ixx="0.00053999" ixy="2.122e-06" ixz="-1.065e-06" iyy="0.00099814" iyz="-1.403e-06" izz="0.00065828"/>
    </inertial>
  </link>
  <joint name="RL_thigh_joint" type="revolute">
    <parent link="RL_hip"/> <child link="RL_thigh"/>
    <origin xyz="0 0.0955 0"/> <axis xyz="0 1 0"/>
    <limit lower="-0.5236" upper="4.5379" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="RL_thigh">
    <inertial>
      <mass value="1.241"/> <origin xyz="-0.003472 -0.023021 -0.030355"/>
      <inertia ixx="0.0059963" ixy="9.0305e-05" ixz="-0.0002991" iyy="0.0060013" iyz="0.00083515" izz="0.0010991"/>
    </inertial>
  </link>
  <joint name="RL_calf_joint" type="revolute">
    <parent link="RL_thigh"/> <child link="RL_calf"/>
    <origin xyz="0 0 -0.213"/> <axis xyz="0 1 0"/>
    <limit lower="-2.7227" upper="-0.83776" effort="45.43" velocity="15.7"/>
  </joint>
  <link name="RL_calf">
    <inertial>
      <mass value="0.194"/> <origin xyz="0.00435 -0.000774 -0.135206"/>
      <inertia ixx="0.0013946" ixy="5.1e-07" ixz="1.48e-07" iyy="0.0014155" iyz="1.1314e-05" izz="4.3484e-05"/>
    </inertial>
  </link>
  <joint name="RL_foot_fixed" type="fixed">
    <parent link="RL_calf"/> <child link="RL_foot"/> <origin xyz="0 0 -0.213"/>
  </joint>
  <link name="RL_foot"><collision><geometry><sphere radius="0.022"/></geometry></collision></link>

  <joint name="RR_hip_joint" type="revolute">
    <parent link="base"/> <child link="RR_hip"/>
    <origin xyz="-0.1934 -0.0465 0"/> <axis xyz="1 0 0"/>
    <limit lower="-1.0472" upper="1.0472" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="RR_hip">
    <inertial>
      <mass value="0.767"/> <origin xyz="0.004773 -0.001697 -9.3e-05"/>
      <inertia ixx="0.00053999" ixy="-2.122e-06" ixz="-1.065e-06" iyy="0.00099814" iyz="1.403e-06" izz="0.00065828"/>
    </inertial>
  </link>
  <joint name="RR_thigh_joint" type="revolute">
    <parent link="RR_hip"/> <child link="RR_thigh"/>
    <origin xyz="0 -0.0955 0"/> <axis xyz="0 1 0"/>
    <limit lower="-0.5236" upper="4.5379" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="RR_thigh">
    <inertial>
      <mass value="1.241"/> <origin xyz="-0.003472 0.023021 -0.030355"/>
      <inertia ixx="0.0059963" ixy="-9.0305e-05" ixz="-0.0002991" iyy="0.0060013" iyz="-0.00083515" izz="0.0010991"/>
    </inertial>
  </link>
  <joint name="RR_calf_joint" type="revolute">
    <parent link="RR_thigh"/> <child link="RR_calf"/>
    <origin xyz="0 0 -0.213"/> <axis xyz="0 1 0"/>
    <limit lower="-2.7227" upper="-0.83776" effort="45.43" velocity="15.7"/>
  </joint>
  <link name="RR_calf">
    <inertial>
      <mass value="0.194"/> <origin xyz="0.00435 0.000774 -0.135206"/>
      <inertia ixx="0.0013946" ixy="-5.1e-07" ixz="1.48e-07" iyy="0.0014155" iyz="-1.1314e-05" izz="4.3484e-05"/>
    </inertial>
  </link>
  <joint name="RR_foot_fixed" type="fixed">
    <parent link="RR_calf"/> <child link="RR_foot"/> <origin xyz="0 0 -0.213"/>
  </joint>
  <link name="RR_foot"><collision><geometry><sphere radius="0.022"/></geometry></collision></link>
</robot>
