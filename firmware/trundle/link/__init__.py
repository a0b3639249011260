"""Host links: the console, the heartbeat monitor, Wi-Fi, the live page and ROS."""
