"""What a step does besides its forward and backward, in few operators and with no wait for the device."""
