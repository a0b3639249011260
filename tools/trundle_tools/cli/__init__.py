"""The `trundle` command. Commands import large libraries lazily, to keep start-up fast."""
