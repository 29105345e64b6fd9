"""Writes the files of a closed fleet, which only enrolled vehicles can join: its CA, broker config and logins."""
