# Lets k8s/base use these same files.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
configMapGenerator:
  - name: mosquitto
    files: [mosquitto.conf, acl, start.sh]
