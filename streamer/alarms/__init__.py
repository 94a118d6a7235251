"""Rate and health alarms: their checks, life cycle, commands and notifications."""
