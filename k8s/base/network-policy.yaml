# Nothing gets in but what is listed here. Namespaces that use the monitor need the label
# streamion-client=true. streamion may connect anywhere, as casters and webhooks have any address and port.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: streamion
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: streamion}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports:
        - {port: 8080}
    - from:
        - namespaceSelector:
            matchLabels: {streamion-client: "true"}
      ports:
        - {port: 8080}
        - {port: 2102}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: mosquitto
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: mosquitto}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: streamion}
        - namespaceSelector:
            matchLabels: {streamion-client: "true"}
      ports:
        - {port: 1883}
