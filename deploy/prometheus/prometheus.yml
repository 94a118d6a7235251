# Scrapes a monitor on this machine. Add an `alerting` section to reach your Alertmanager.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [rules.yml]

scrape_configs:
  # The rules know the job by this name.
  - job_name: streamer
    static_configs:
      - targets: ["127.0.0.1:8765"]
