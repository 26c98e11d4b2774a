"""A second method for prices held between reviews. It shares no arithmetic with the arrays."""
