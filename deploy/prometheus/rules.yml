# The monitor decides about rates, noise and baselines itself. These rules pass its alarms on,
# and add what it cannot report: that it is dead, stuck or losing data.
groups:
  - name: streamer
    rules:
      - alert: StreamerDown
        expr: up{job="streamer"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The monitor does not answer"

      - alert: StreamerStuck
        expr: time() - streamer_heartbeat_timestamp_seconds > 120
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The analysis has stopped, or the two machines' clocks differ"

      - alert: StreamerNoData
        expr: streamer_data_flowing == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No channel receives samples"

      # Unlike the monitor's broker_lost, this stays until delivery is proven again.
      - alert: StreamerBrokerLost
        expr: streamer_broker_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Results are not known to reach the broker"

      # Acknowledging or shelving an alarm in the monitor resolves these two.
      - alert: StreamerAlarm
        expr: max without (state) (streamer_alarm_level{state=~"active|latched"}) == 2
        labels: {severity: critical}
        annotations:
          summary: "Alarm {{ $labels.name }} in {{ $labels.channel }}"

      - alert: StreamerWarning
        expr: max without (state) (streamer_alarm_level{state=~"active|latched"}) == 1
        labels: {severity: warning}
        annotations:
          summary: "Warning {{ $labels.name }} in {{ $labels.channel }}"

      - alert: StreamerLosingData
        expr: >-
          increase(streamer_feed_dropped_messages_total[10m]) > 0
          or increase(streamer_mqtt_dropped_messages_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "The backlog or the outbox is full"

      - alert: StreamerMalformedFeed
        expr: increase(streamer_feed_malformed_messages_total[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The DAQ keeps sending messages that are skipped"

      - alert: StreamerAnalysisErrors
        expr: increase(streamer_analysis_errors_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The analysis of a channel failed; see the monitor's log"
