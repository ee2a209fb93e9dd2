"""Why the advice changed from one sheet to the next."""
