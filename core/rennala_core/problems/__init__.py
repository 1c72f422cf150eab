"""What is being minimised: the built-in objectives, and the user's own."""
