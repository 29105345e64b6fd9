"""What both daemons need from outside: broker, clock, files, systemd."""
