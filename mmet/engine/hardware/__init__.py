"""The devices and the memory of this machine, and waiting for the other ranks."""
