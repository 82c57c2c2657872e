"""Logs: tables of times, states, actions and rewards, read as people save them and turned into transitions."""
