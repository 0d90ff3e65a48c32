"""The forms in which ImageNet and Tiny ImageNet are handed out."""
