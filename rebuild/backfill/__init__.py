"""Many days at once: what the files hold, the tasks that follow from it, and where they run."""
