"""The monitor as a program: start and stop, the terminal, systemd and the demo."""
