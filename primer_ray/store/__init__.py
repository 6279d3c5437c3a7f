"""Where results live, whether they are up to date, and who may write them."""
