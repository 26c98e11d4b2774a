"""The season under way: from its sales so far to a revised forecast, and the terms for today."""
