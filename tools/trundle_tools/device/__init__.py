"""Host-side code that communicates with a board."""
