"""Servers, schedules and child processes: `effectflow up`, and a command's private server."""
