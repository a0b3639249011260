"""Encoder counter backends. Only the backend in use is loaded."""
