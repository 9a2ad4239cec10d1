# One pod reads every stream and makes the map: enough for about 500 streams.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: streamion
resources:
  - ../../base
components:
  - ../../prometheus
images:
  - name: streamion
    newName: registry.example.org/streamion
    newTag: 0.1.0
