"""The host side of Trundle: simulator, flashing, logs and plots."""
