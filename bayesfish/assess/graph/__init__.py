"""The equations in PyTensor, of which every family's graph is made. `bf.graph` offers them."""
