"""A second method for terms held between reviews. It shares no arithmetic with the arrays."""
