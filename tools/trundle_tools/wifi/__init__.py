"""The host side of the Wi-Fi link."""
