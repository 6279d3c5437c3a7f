"""The HTTP service: what it accepts, how it answers, and its page. It knows nothing of Ray."""
