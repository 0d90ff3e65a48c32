"""The files in which ImageNet and Tiny ImageNet keep their labels."""
