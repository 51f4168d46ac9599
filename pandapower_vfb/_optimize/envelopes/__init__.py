"""Export and import limits for many customers, which hold whatever the others do."""
