"""`trundle view`. Page commands pass through `server`, `hub` and `session` to the board."""
