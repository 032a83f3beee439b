"""Tables, notes, summaries and figures, in the user's own labels."""
