# Pod streamion-0 is the primary, and streamion-1 its standby. It needs Kubernetes 1.28.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: streamion
resources:
  - ../../base
  - disruption-budget.yaml
components:
  - ../../final
  # - ../../prometheus   # with the Prometheus Operator
# By this label, `kubectl apply --prune` finds what another overlay has left.
labels:
  - pairs: {app.kubernetes.io/part-of: streamion}
images:
  - name: streamion
    newName: registry.example.org/streamion
    newTag: 0.2.0
patches:
  - path: pair.yaml
