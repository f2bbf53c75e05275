"""One module for each family of message layouts."""
