<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS's own shared memory holds 512 kB, less than one colour image. This adds a larger
     segment before the usual transports. The nodes that send images use it unless another
     profile is named. Five processes with it fit into the 64 MB of /dev/shm that Docker gives. -->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>room_for_images</transport_id>
      <type>SHM</type>
      <maxMessageSize>4194304</maxMessageSize>
      <segment_size>10485760</segment_size>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="elasticfusion" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>room_for_images</transport_id>
      </userTransports>
      <useBuiltinTransports>true</useBuiltinTransports>
    </rtps>
  </participant>
</profiles>
