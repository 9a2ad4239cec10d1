# An example. Put your own receivers in place of the two webhooks.
route:
  receiver: operators
  group_by: [alertname, job]   # one message for a primary and its standby
  group_wait: 30s
  repeat_interval: 4h
  routes:
    # streamion has already waited for these to persist.
    - matchers: ['kind=~".+"']
      receiver: space-weather
      group_wait: 0s
      group_interval: 1m

inhibit_rules:
  - source_matchers: ['severity="severe"']
    target_matchers: ['severity="moderate"']
    equal: [kind, job]
  - source_matchers: ['alertname=~"StreamionDown|StreamionMapStale"']
    target_matchers: ['severity="warning"']
    equal: [instance]

receivers:
  - name: space-weather
    webhook_configs:
      - url: http://127.0.0.1:5001/space-weather
  - name: operators
    webhook_configs:
      - url: http://127.0.0.1:5001/operators
