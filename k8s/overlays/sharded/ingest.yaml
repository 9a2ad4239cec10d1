# A StatefulSet only for its numbered pods: a shard has no volume.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: streamion-ingest
spec:
  serviceName: streamion-ingest
  replicas: 1 # kustomization.yaml sets it, and N with it
  selector:
    matchLabels: {app.kubernetes.io/name: streamion, app.kubernetes.io/component: ingest}
  podManagementPolicy: Parallel
  template:
    metadata:
      labels: {app.kubernetes.io/name: streamion, app.kubernetes.io/component: ingest}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: streamion, app.kubernetes.io/component: ingest}
      containers:
        - name: streamion
          image: streamion
          args:
            - run
            - --role=ingest
            - --shard=$(POD_NAME)/N
            - --config=/etc/streamion/streamion.toml
            - --mqtt=mqtt://ingest@mosquitto:1883
            - --http=0.0.0.0:8080
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: CASTER_PASSWORD
              valueFrom: {secretKeyRef: {name: streamion, key: CASTER_PASSWORD}}
            - name: MQTT_PASSWORD
              valueFrom: {secretKeyRef: {name: streamion, key: MQTT_INGEST_PASSWORD}}
          ports:
            - {name: http, containerPort: 8080}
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
          # For 500 streams each: see docs/guides/round-the-clock.md.
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/streamion, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: streamion}
        - name: tmp
          emptyDir: {sizeLimit: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: streamion-ingest
  labels: {app.kubernetes.io/name: streamion, app.kubernetes.io/component: ingest}
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: streamion, app.kubernetes.io/component: ingest}
  publishNotReadyAddresses: true
  ports:
    - {name: http, port: 8080, targetPort: http}
