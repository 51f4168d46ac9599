"""Results as plain data, with their summaries, decisions and files."""
