# A drain of nodes never takes the primary and the standby at once.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: streamion
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: streamion, app.kubernetes.io/component: estimator}
