# For `promtool test rules`. Each alert is seen both firing and quiet.
rule_files: [../../deploy/prometheus/rules.yml]
evaluation_interval: 1m

tests:
  - name: a restart is tolerated and a death is not
    interval: 1m
    input_series:
      - {series: 'up{job="streamer"}', values: 1 0 1 0 0 0}
      - {series: 'up{job="other"}', values: 0x5}
    alert_rule_test:
      - {eval_time: 1m, alertname: StreamerDown}
      - eval_time: 5m
        alertname: StreamerDown
        exp_alerts:
          - exp_labels: {job: streamer, severity: critical}
            exp_annotations: {summary: The monitor does not answer}

  - name: the heartbeat and the data stop
    interval: 1m
    input_series:
      - {series: streamer_heartbeat_timestamp_seconds, values: 0+60x5 300x5}
      - {series: streamer_data_flowing, values: 0 1x4 0x5}
    alert_rule_test:
      - {eval_time: 6m, alertname: StreamerStuck}
      - {eval_time: 6m, alertname: StreamerNoData}
      - eval_time: 10m
        alertname: StreamerStuck
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The analysis has stopped, or the two machines' clocks differ"}
      - eval_time: 10m
        alertname: StreamerNoData
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: No channel receives samples}

  - name: a broker may restart but not stay away
    interval: 1m
    input_series:
      - {series: streamer_broker_connected, values: 1 0 1 0 0 1}
    alert_rule_test:
      - {eval_time: 1m, alertname: StreamerBrokerLost}
      - eval_time: 4m
        alertname: StreamerBrokerLost
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: Results are not known to reach the broker}
      - {eval_time: 5m, alertname: StreamerBrokerLost}

  - name: alarms fire until they are acknowledged
    interval: 1m
    input_series:
      - {series: 'streamer_alarm_level{channel="B",name="rate_high",state="active"}', values: 2 2 stale}
      - {series: 'streamer_alarm_level{channel="B",name="rate_high",state="acknowledged"}', values: _ _ 2}
      - {series: 'streamer_alarm_level{channel="A",name="baseline",state="latched"}', values: 1 1 stale}
      - {series: 'streamer_alarm_level{channel="C",name="stale",state="shelved"}', values: 0x2}
    alert_rule_test:
      - eval_time: 1m
        alertname: StreamerAlarm
        exp_alerts:
          - exp_labels: {channel: B, name: rate_high, severity: critical}
            exp_annotations: {summary: Alarm rate_high in B}
      - eval_time: 1m
        alertname: StreamerWarning
        exp_alerts:
          - exp_labels: {channel: A, name: baseline, severity: warning}
            exp_annotations: {summary: Warning baseline in A}
      - {eval_time: 2m, alertname: StreamerAlarm}
      - {eval_time: 2m, alertname: StreamerWarning}

  - name: counters alert while they rise
    interval: 1m
    input_series:
      - {series: streamer_feed_dropped_messages_total, values: 0 0 7x40}
      - {series: streamer_mqtt_dropped_messages_total, values: 0x25 3x15}
      - {series: streamer_feed_malformed_messages_total, values: 0 1x19 2+1x20}
      - {series: streamer_analysis_errors_total, values: 0 0 1x40}
    alert_rule_test:
      - eval_time: 3m
        alertname: StreamerLosingData
        exp_alerts: &losing
          - exp_labels: {severity: critical}
            exp_annotations: {summary: The backlog or the outbox is full}
      - {eval_time: 20m, alertname: StreamerLosingData}
      - {eval_time: 28m, alertname: StreamerLosingData, exp_alerts: *losing}
      - {eval_time: 17m, alertname: StreamerMalformedFeed}
      - eval_time: 40m
        alertname: StreamerMalformedFeed
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: The DAQ keeps sending messages that are skipped}
      - eval_time: 3m
        alertname: StreamerAnalysisErrors
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The analysis of a channel failed; see the monitor's log"}
      - {eval_time: 20m, alertname: StreamerAnalysisErrors}
