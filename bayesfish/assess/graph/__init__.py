"""The equations in PyTensor."""
