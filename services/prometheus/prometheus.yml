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
  # The rules expect a job whose name starts with "streamion". List every ingest shard too,
  # dropping its streamion_stream_* series as k8s/ does: the estimator serves them already.
  - job_name: streamion
    static_configs:
      - targets: ["streamion:8080"]
