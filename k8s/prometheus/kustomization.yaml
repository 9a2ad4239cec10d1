# For a cluster with the Prometheus Operator.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - service-monitors.yaml
# kube-prometheus-stack scrapes only the ServiceMonitors whose `release` label is the name of its Helm release.
# `helm list -A` shows the name.
patches:
  - target: {kind: ServiceMonitor}
    patch: |
      apiVersion: monitoring.coreos.com/v1
      kind: ServiceMonitor
      metadata:
        name: any
        labels:
          release: kube-prometheus-stack
