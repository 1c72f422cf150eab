"""What all the parts of a server share."""
