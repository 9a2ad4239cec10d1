# kube-prometheus-stack scrapes only the ServiceMonitors whose `release` label is the name of its Helm release.
# With another name it scrapes nothing, and says nothing. `helm list -A` shows the name.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - target: {kind: ServiceMonitor}
    patch: |
      apiVersion: monitoring.coreos.com/v1
      kind: ServiceMonitor
      metadata:
        name: any
        labels:
          release: kube-prometheus-stack
