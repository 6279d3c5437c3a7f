"""A trained model: its metadata, its networks, and the checkpoint file that holds both."""
