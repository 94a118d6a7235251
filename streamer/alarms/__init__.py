"""Rate and health alarms: their checks, life cycle and notifications.

A check returns a `Finding`. The `AlarmManager` reports it to the `AlarmTable`, which moves the
`Alarm` through its life cycle and records an `AlarmEvent`. After the commit, the live loop gives
the events to the `Notifier`. Commands, latching, MQTT and the page need no code for a new alarm.

To add an alarm:

1. Check: return a `Finding` with the new name from `Health.read` in `health.py` (a channel's
   condition), `Band.update` in `band.py` (its rate), a watch of its own in `Checks.follow` (its
   chunks), or `MonitorHealth.follow` in `monitor_health.py` (the monitor itself). If it compares
   with a learned level, let `Checks.accept` learn that anew, and list it in web/static/alarms.js.
2. Limits: add keys to `ChannelAlarms` or `AlarmsConfig` in `config/alarms.py`, and to
   deploy/streamer.toml and docs/settings.md.
3. Guidance: add the name and the first thing to do to `config/alarm_guidance.py`. This is also
   the list of the alarms that exist.
4. Docs: add a row to the table in docs/alarms.md.

The fields of `CheckState` and `Alarm`, and of the dataclasses within them, are saved by name. Give
a new field a default, and a renamed field an alias, so that earlier state still loads.
"""
