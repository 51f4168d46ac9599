"""Results that hold in many scenarios: `secure` and `Screen`, and the questions that they serve."""
