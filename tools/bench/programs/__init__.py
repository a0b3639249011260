"""Random programs on imperfect robots."""
