"""What `valleyfill check` and `valleyfill probe` try out for an installer."""
