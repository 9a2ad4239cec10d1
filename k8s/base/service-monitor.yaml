# It needs the Prometheus Operator. The job takes the Service's name, as the alert rules expect.
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: streamion
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: streamion, app.kubernetes.io/component: estimator}
  endpoints:
    - {port: http, path: /metrics, interval: 15s}
