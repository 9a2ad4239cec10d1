- op: add
  path: /spec/template/spec/containers/0/args/-
  value: --role=estimator
# It opens no stream, so it gets no password for the caster.
- op: test
  path: /spec/template/spec/containers/0/env/0/name
  value: CASTER_PASSWORD
- op: remove
  path: /spec/template/spec/containers/0/env/0
# For the 1500 streams of three full shards.
- op: replace
  path: /spec/template/spec/containers/0/resources
  value:
    requests: {cpu: 500m, memory: 1536Mi}
    limits: {memory: 4Gi}
