"""From offer logs and surveys to a `Problem`."""
