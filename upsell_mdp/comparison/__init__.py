"""What each choice is worth: formulations, constraints, reviews and simple policies."""
