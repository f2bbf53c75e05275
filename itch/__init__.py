"""The wire: message layouts, framing and sequencing. Knows nothing of books."""
