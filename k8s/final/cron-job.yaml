apiVersion: batch/v1
kind: CronJob
metadata:
  name: streamion-final
spec:
  schedule: "0 3 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      # The next day's job takes up what this one leaves.
      backoffLimit: 0
      activeDeadlineSeconds: 82800
      template:
        metadata:
          labels: {app.kubernetes.io/name: streamion, app.kubernetes.io/component: final}
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            runAsGroup: 10001
            seccompProfile: {type: RuntimeDefault}
          # The volume can be on one node at a time.
          affinity:
            podAffinity:
              requiredDuringSchedulingIgnoredDuringExecution:
                - topologyKey: kubernetes.io/hostname
                  labelSelector:
                    matchLabels: {statefulset.kubernetes.io/pod-name: streamion-0}
          containers:
            - name: streamion
              image: streamion
              command: [sh, /etc/streamion-final/final.sh, /etc/streamion/streamion.toml, /var/lib/streamion/out]
              resources:
                requests: {cpu: 250m, memory: 1Gi}
                limits: {memory: 4Gi}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: config, mountPath: /etc/streamion, readOnly: true}
                - {name: script, mountPath: /etc/streamion-final, readOnly: true}
                - {name: state, mountPath: /var/lib/streamion}
                - {name: tmp, mountPath: /tmp}
          volumes:
            - name: config
              configMap: {name: streamion}
            - name: script
              configMap: {name: streamion-final}
            - name: state
              persistentVolumeClaim: {claimName: state-streamion-0}
            - name: tmp
              emptyDir: {sizeLimit: 1Gi}
