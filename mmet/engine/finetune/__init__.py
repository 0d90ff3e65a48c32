"""Fine-tuning: the head is solved on frozen features first, and the layers then learn at rates by depth."""
