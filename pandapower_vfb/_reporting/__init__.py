"""From solutions and scenarios to the tables of a result, in the user's labels and units."""
