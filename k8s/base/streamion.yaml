# The whole monitor, or with shards the estimator.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: streamion
spec:
  serviceName: streamion
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: streamion, app.kubernetes.io/component: estimator}
  podManagementPolicy: Parallel
  template:
    metadata:
      labels: {app.kubernetes.io/name: streamion, app.kubernetes.io/component: estimator}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      terminationGracePeriodSeconds: 60
      containers:
        - name: streamion
          image: streamion
          args:
            - run
            - --config=/etc/streamion/streamion.toml
            - --out=/var/lib/streamion/out
            - --http=0.0.0.0:8080
          env:
            - name: CASTER_PASSWORD
              valueFrom: {secretKeyRef: {name: streamion, key: CASTER_PASSWORD}}
            - name: MQTT_PASSWORD
              valueFrom: {secretKeyRef: {name: streamion, key: MQTT_STREAMION_PASSWORD}}
            - name: SSR_PASSWORD
              valueFrom: {secretKeyRef: {name: streamion, key: SSR_PASSWORD}}
          ports:
            - {name: http, containerPort: 8080}
            - {name: ssr, containerPort: 2102}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
          # For 500 streams: see docs/guides/round-the-clock.md.
          resources:
            requests: {cpu: 250m, memory: 768Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/streamion, readOnly: true}
            - {name: state, mountPath: /var/lib/streamion}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: streamion}
        - name: tmp
          emptyDir: {sizeLimit: 1Gi}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        # Slant TEC for 500 stations, kept for 30 days, is most of it.
        resources:
          requests: {storage: 200Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: streamion
  labels: {app.kubernetes.io/name: streamion, app.kubernetes.io/component: estimator}
spec:
  selector: {app.kubernetes.io/name: streamion, app.kubernetes.io/component: estimator}
  # Before the first map the pod is not ready, and its page and metrics say why.
  publishNotReadyAddresses: true
  ports:
    - {name: http, port: 8080, targetPort: http}
    - {name: ssr, port: 2102, targetPort: ssr}
