# Host names are those of the compose file. On one machine, use 127.0.0.1 for both.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  # The rules expect a job for each monitor, whose name starts with "streamion". List its standby,
  # or every ingest shard, too. Drop a shard's streamion_stream_* series as k8s/ does:
  # the estimator serves them already.
  - job_name: streamion
    static_configs:
      - targets: ["streamion:8080"]
