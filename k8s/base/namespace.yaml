apiVersion: v1
kind: Namespace
metadata:
  name: streamion
  labels:
    pod-security.kubernetes.io/enforce: restricted
