apiVersion: apps/v1
kind: Deployment
metadata:
  name: mosquitto
spec:
  replicas: 1
  # Two brokers at once would part publishers from subscribers.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: mosquitto}
  template:
    metadata:
      labels: {app.kubernetes.io/name: mosquitto}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1883
        runAsGroup: 1883
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: mosquitto
          image: eclipse-mosquitto:2.0.20
          command: [sh, /mosquitto/config/start.sh]
          env:
            - name: MQTT_STREAMION_PASSWORD
              valueFrom: {secretKeyRef: {name: streamion, key: MQTT_STREAMION_PASSWORD}}
            - name: MQTT_INGEST_PASSWORD
              valueFrom: {secretKeyRef: {name: streamion, key: MQTT_INGEST_PASSWORD}}
            - name: MQTT_SUBSCRIBER_PASSWORD
              valueFrom: {secretKeyRef: {name: streamion, key: MQTT_SUBSCRIBER_PASSWORD}}
          ports:
            - {name: mqtt, containerPort: 1883}
          livenessProbe:
            tcpSocket: {port: mqtt}
            periodSeconds: 30
          readinessProbe:
            tcpSocket: {port: mqtt}
            periodSeconds: 5
          # The limit leaves room for the queues of a few slow clients.
          resources:
            requests: {cpu: 50m, memory: 32Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /mosquitto/config, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: mosquitto}
        - name: tmp
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
---
apiVersion: v1
kind: Service
metadata:
  name: mosquitto
spec:
  selector: {app.kubernetes.io/name: mosquitto}
  ports:
    - {name: mqtt, port: 1883, targetPort: mqtt}
