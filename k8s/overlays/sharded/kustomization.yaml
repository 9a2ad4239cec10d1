# Ingest shards read the streams, and one estimator makes the map: see docs/reference/operation.md#shards.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: streamion
resources:
  - ../../base
  - ingest.yaml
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

# Change the number of shards here. `kubectl scale` would leave N in --shard as it was.
replicas:
  - {name: streamion-ingest, count: 3}
replacements:
  - source: {kind: StatefulSet, name: streamion-ingest, fieldPath: spec.replicas}
    targets:
      - select: {kind: StatefulSet, name: streamion-ingest}
        fieldPaths: [spec.template.spec.containers.0.args.2]
        options: {delimiter: /, index: 1}

patches:
  - target: {kind: StatefulSet, name: streamion}
    path: estimator.yaml
