"""Studies of finished runs: accuracy against cost, frequencies, CKA, and pictures of the stages."""
