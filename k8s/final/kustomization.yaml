# Final maps, once a day, on the volume of pod streamion-0.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - ../../services/final
  - cron-job.yaml
