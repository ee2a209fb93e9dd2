"""What each part of the report says and shows."""
