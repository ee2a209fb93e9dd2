"""The feedback loop that tests management procedures."""
