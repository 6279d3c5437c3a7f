"""The networks, and the operations on points that they are built from."""
