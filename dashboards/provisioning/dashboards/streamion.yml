apiVersion: 1
providers:
  - name: streamion
    folder: streamion
    type: file
    options:
      path: /var/lib/grafana/dashboards # mount ionosphere.json and operations.json here
