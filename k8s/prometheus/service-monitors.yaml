# The job takes the Service's name, as the alert rules expect.
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: streamion
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: streamion, app.kubernetes.io/component: estimator}
  endpoints:
    - {port: http, path: /metrics, interval: 15s}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: streamion-ingest
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: streamion, app.kubernetes.io/component: ingest}
  endpoints:
    - port: http
      path: /metrics
      interval: 15s
      # The estimator serves these for all shards, so sums would count each stream twice.
      metricRelabelings:
        - {action: drop, sourceLabels: [__name__], regex: "streamion_stream(s|_.+)"}
