apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: streamion
spec:
  replicas: 2
  # An update replaces the standby first, and the primary once the standby has had maps for this long.
  minReadySeconds: 300
  template:
    spec:
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/name: streamion, app.kubernetes.io/component: estimator}
          # A standby publishes only through the broker, so that should not go down with the primary.
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {app.kubernetes.io/name: mosquitto}
      containers:
        - name: streamion
          env:
            - name: STREAMION_STANDBY
              valueFrom: {fieldRef: {fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']"}}
---
apiVersion: v1
kind: Service
metadata:
  name: streamion
spec:
  # Both pods serve the page and the SSR mountpoint, once they have a map.
  publishNotReadyAddresses: false
  sessionAffinity: ClientIP
