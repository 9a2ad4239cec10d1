# Lets k8s/final use the same script.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
configMapGenerator:
  - name: streamion-final
    files: [final.sh]
