# One pod reads every stream and makes the map: enough for about 500 streams.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: streamion
resources:
  - ../../base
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
