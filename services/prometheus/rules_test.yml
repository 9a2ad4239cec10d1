# promtool test rules services/prometheus/rules_test.yml
rule_files: [rules.yml]
evaluation_interval: 15s

tests:
  - name: high_tec fires while it is active
    interval: 15s
    input_series:
      - series: streamion_alerts_active{instance="a", kind="high_tec", severity="severe"}
        values: 0x7 1x7 0x20
      - series: streamion_alert_info{instance="a", kind="high_tec", severity="severe", where="12°S 77°W in peru, near AREQ"}
        values: _x8 1x12
      - series: streamion_alert_info{instance="a", kind="roti", severity="severe", where="1°S 48°W"}
        values: 1x40
      - series: streamion_simulated{instance="a"}
        values: 0x40
    alert_rule_test:
      - {eval_time: 1m, alertname: IonosphereHighTec, exp_alerts: []}
      - eval_time: 3m
        alertname: IonosphereHighTec
        exp_alerts:
          - exp_labels: {kind: high_tec, severity: severe}
            exp_annotations:
              summary: "VTEC is at an aviation advisory level"
              description: At 12°S 77°W in peru, near AREQ. The page shows where.
      - {eval_time: 6m, alertname: IonosphereHighTec, exp_alerts: []}

  - name: tec_departure is one alert before, during and after the primary's stall, and not another monitor's
    interval: 15s
    input_series:
      - series: streamion_alerts_active{job="streamion", instance="a", pod="a", kind="tec_departure", severity="severe"}
        values: 0x7 1x3 stale
      - series: streamion_alerts_active{job="streamion", instance="b", pod="b", kind="tec_departure", severity="severe"}
        values: 0x7 1x15 0x20
      - series: streamion_alert_info{job="streamion", instance="a", kind="tec_departure", severity="severe", where="1°S 48°W"}
        values: _x8 1x3 stale
      - series: streamion_alert_info{job="streamion", instance="b", kind="tec_departure", severity="severe", where="1°S 48°W"}
        values: _x8 1x20
      - series: streamion_on_duty{job="streamion", instance="a"}
        values: 1x11 stale
      - series: streamion_on_duty{job="streamion", instance="b"}
        values: 0x16 1x24
      - series: streamion_simulated{job="streamion-demo", instance="c"}
        values: 1x40
    alert_rule_test:
      - {eval_time: 1m, alertname: IonosphereTecDeparture, exp_alerts: []}
      - eval_time: 2m30s
        alertname: IonosphereTecDeparture
        exp_alerts:
          - exp_labels: {job: streamion, kind: tec_departure, severity: severe}
            exp_annotations:
              summary: "VTEC is far from its normal for the place and hour"
              description: At 1°S 48°W. The page at a shows where.
      - eval_time: 4m
        alertname: IonosphereTecDeparture
        exp_alerts: &at_the_standby
          - exp_labels: {job: streamion, kind: tec_departure, severity: severe}
            exp_annotations:
              summary: "VTEC is far from its normal for the place and hour"
              description: At 1°S 48°W. The page at b shows where.
      - {eval_time: 5m, alertname: IonosphereTecDeparture, exp_alerts: *at_the_standby}
      - {eval_time: 8m, alertname: IonosphereTecDeparture, exp_alerts: []}

  - name: roti fires while it is active
    interval: 15s
    input_series:
      - series: streamion_alerts_active{instance="a", kind="roti", severity="severe"}
        values: 0x7 1x7 0x20
      - series: streamion_simulated{instance="a"}
        values: 0x40
    alert_rule_test:
      - {eval_time: 1m, alertname: IonosphereRoti, exp_alerts: []}
      - eval_time: 3m
        alertname: IonosphereRoti
        exp_alerts:
          - exp_labels: {kind: roti, severity: severe}
            exp_annotations:
              summary: "Ionospheric irregularities: receivers may lose lock"
              description: The page shows where.
      - {eval_time: 6m, alertname: IonosphereRoti, exp_alerts: []}

  - name: a simulated flare between two scrapes fires and says that it is simulated
    interval: 15s
    input_series:
      - series: streamion_alerts_active{instance="a", kind="flare", severity="severe"}
        values: 0x40
      - series: streamion_alerts_started_total{instance="a", kind="flare", severity="severe"}
        values: 0x11 1x28
      - series: streamion_simulated{instance="a"}
        values: 1x40
    alert_rule_test:
      - {eval_time: 2m, alertname: IonosphereFlare, exp_alerts: []}
      - eval_time: 3m15s
        alertname: IonosphereFlare
        exp_alerts:
          - exp_labels: {kind: flare, severity: severe}
            exp_annotations:
              summary: "A solar flare is raising TEC on the day side"
              description: SIMULATED DATA. The page shows where.
      - {eval_time: 6m, alertname: IonosphereFlare, exp_alerts: []}

  - name: gradient fires while it is active
    interval: 15s
    input_series:
      - series: streamion_alerts_active{instance="a", kind="gradient", severity="severe"}
        values: 0x7 1x7 0x20
      - series: streamion_simulated{instance="a"}
        values: 0x40
    alert_rule_test:
      - {eval_time: 1m, alertname: IonosphereGradient, exp_alerts: []}
      - eval_time: 3m
        alertname: IonosphereGradient
        exp_alerts:
          - exp_labels: {kind: gradient, severity: severe}
            exp_annotations:
              summary: "A steep ionospheric gradient: RTK may suffer"
              description: The page shows where.
      - {eval_time: 6m, alertname: IonosphereGradient, exp_alerts: []}

  - name: streamion is down, not another job
    interval: 15s
    input_series:
      - series: up{job="streamion"}
        values: 1x3 0x20
      - series: up{job="other"}
        values: 0x24
    alert_rule_test:
      - {eval_time: 2m, alertname: StreamionDown, exp_alerts: []}
      - eval_time: 4m
        alertname: StreamionDown
        exp_alerts:
          - exp_labels: {job: streamion, severity: critical}
            exp_annotations:
              summary: "Prometheus cannot reach streamion"

  - name: the map grows stale
    interval: 15s
    input_series:
      - series: streamion_map_age_seconds
        values: 0+15x40
    alert_rule_test:
      - {eval_time: 5m, alertname: StreamionMapStale, exp_alerts: []}
      - eval_time: 7m
        alertname: StreamionMapStale
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "The newest map is 7m 0s old"

  - name: a map from hourly files is stale only past the age that is normal for them
    interval: 1m
    input_series:
      - series: streamion_map_age_seconds
        values: 1800+60x120
      - series: streamion_normal_map_age_seconds
        values: 8400x120
    alert_rule_test:
      - {eval_time: 110m, alertname: StreamionMapStale, exp_alerts: []}
      - eval_time: 115m
        alertname: StreamionMapStale
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "The newest map is 2h 25m 0s old"

  - name: a few streams down are normal, half are not
    interval: 15s
    input_series:
      - series: streamion_streams{state="up"}
        values: 90x39 50x40
      - series: streamion_streams{state="down"}
        values: 10x39 50x40
    alert_rule_test:
      - {eval_time: 9m, alertname: StreamionStreamsDown, exp_alerts: []}
      - eval_time: 16m
        alertname: StreamionStreamsDown
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "50% of the streams are down"

  - name: a backlog that empties is fine, one that stays is not
    interval: 15s
    input_series:
      - series: streamion_backlog_epochs
        values: 5x15 0 5x15 0 5x40
    alert_rule_test:
      - {eval_time: 8m, alertname: StreamionFallingBehind, exp_alerts: []}
      - eval_time: 15m
        alertname: StreamionFallingBehind
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "5 epochs wait for the filter"

  - name: dSTEC is judged against the signal, which a storm raises too
    interval: 15s
    input_series:
      - series: streamion_dstec_rms_tecu
        values: 6x400
      - series: streamion_dstec_signal_rms_tecu
        values: 30x159 10x240
    alert_rule_test:
      - {eval_time: 39m, alertname: StreamionAccuracyDegraded, exp_alerts: []}
      - eval_time: 75m
        alertname: StreamionAccuracyDegraded
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "The map misses 60% of the signal at the monitor stations"

  - name: the map stays degraded
    interval: 15s
    input_series:
      - series: streamion_map_state{state="degraded"}
        values: 1x60
    alert_rule_test:
      - {eval_time: 9m, alertname: StreamionMapDegraded, exp_alerts: []}
      - eval_time: 11m
        alertname: StreamionMapDegraded
        exp_alerts:
          - exp_labels: {severity: warning, state: degraded}
            exp_annotations:
              summary: "The map is degraded; the status topic and the page say why"

  - name: one output fails
    interval: 15s
    input_series:
      - series: streamion_output_up{output="mqtt"}
        values: 0x40
      - series: streamion_output_up{output="files"}
        values: 1x40
    alert_rule_test:
      - {eval_time: 4m, alertname: StreamionOutputDown, exp_alerts: []}
      - eval_time: 6m
        alertname: StreamionOutputDown
        exp_alerts:
          - exp_labels: {output: mqtt, severity: warning}
            exp_annotations:
              summary: "The mqtt output is failing"

  - name: one queue keeps dropping, another dropped once
    interval: 15s
    input_series:
      - series: streamion_dropped_total{queue="mqtt"}
        values: 0+1x60
      - series: streamion_dropped_total{queue="webhook"}
        values: 0 9x59
    alert_rule_test:
      - {eval_time: 9m, alertname: StreamionDroppingData, exp_alerts: []}
      - eval_time: 12m
        alertname: StreamionDroppingData
        exp_alerts:
          - exp_labels: {queue: mqtt, severity: warning}
            exp_annotations:
              summary: "The mqtt queue keeps overflowing"

  - name: a leap second that one process knows and another does not
    interval: 15s
    input_series:
      - series: streamion_discarded_total{cause="leap_second", instance="unaware"}
        values: 0+15x60
      - series: streamion_discarded_total{cause="leap_second", instance="aware"}
        values: 0 1x59
      - series: streamion_discarded_total{cause="repeated", instance="aware"}
        values: 0+15x60
    alert_rule_test:
      - eval_time: 12m
        alertname: StreamionLeapSecond
        exp_alerts:
          - exp_labels: {cause: leap_second, instance: unaware, severity: warning}
            exp_annotations:
              summary: "GLONASS is out of step: add the leap second to leap_seconds, or mend the receiver that the page names"

  - name: a lasting problem fires with what to do, and one late station does not
    interval: 15s
    input_series:
      - series: streamion_problem_info{instance="a", cause="orbits", subject="", advice="check the stream"}
        values: 1x40
      - series: streamion_problem_info{instance="a", cause="late", subject="ALGO", advice="wait"}
        values: 1x40
    alert_rule_test:
      - {eval_time: 4m, alertname: StreamionProblem, exp_alerts: []}
      - eval_time: 6m
        alertname: StreamionProblem
        exp_alerts:
          - exp_labels: {instance: a, cause: orbits, advice: check the stream, severity: warning}
            exp_annotations:
              summary: "streamion has a problem of the kind orbits"
              description: "What to do: check the stream. The page at a says more."
