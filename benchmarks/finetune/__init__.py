"""The time to a fine-tuned model, against timm."""
