# Apply an overlay. The Secret `streamion` is yours to make: see docs/guides/round-the-clock.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../services/mosquitto
  - namespace.yaml
  - streamion.yaml
  - mosquitto.yaml
  - network-policy.yaml
configMapGenerator:
  - name: streamion
    files: [streamion.toml]
