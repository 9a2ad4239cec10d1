groups:
  # The labels `kind` and `severity` (moderate, severe) come from streamion. The counter catches
  # an alert that starts and clears between two scrapes. A job is one monitor: its primary and standby
  # raise one alert between them, which goes on through a takeover.
  - name: streamion-ionosphere
    rules:
      - alert: IonosphereHighTec
        expr: >-
          max without (instance, pod) (max_over_time(streamion_alerts_active{kind="high_tec"}[1m]) > 0
          or increase(streamion_alerts_started_total{kind="high_tec"}[1m]) > 0)
        annotations:
          summary: "VTEC is at an aviation advisory level"
          description: &where >-
            {{ with printf "streamion_simulated{job='%s'} == 1" $labels.job | query }}SIMULATED DATA.
            {{ end }}{{ range printf "max by (where) (streamion_alert_info{job='%s',kind='%s',severity='%s'})"
            $labels.job $labels.kind $labels.severity | query | sortByLabel "where" }}At {{ .Labels.where }}.
            {{ end }}The page{{ range printf "topk(1, streamion_on_duty{job='%s'})" $labels.job | query }}
            at {{ .Labels.instance }}{{ end }} shows where.
      - alert: IonosphereTecDeparture
        expr: >-
          max without (instance, pod) (max_over_time(streamion_alerts_active{kind="tec_departure"}[1m]) > 0
          or increase(streamion_alerts_started_total{kind="tec_departure"}[1m]) > 0)
        annotations:
          summary: "VTEC is far from its normal for the place and hour"
          description: *where
      - alert: IonosphereRoti
        expr: >-
          max without (instance, pod) (max_over_time(streamion_alerts_active{kind="roti"}[1m]) > 0
          or increase(streamion_alerts_started_total{kind="roti"}[1m]) > 0)
        annotations:
          summary: "Ionospheric irregularities: receivers may lose lock"
          description: *where
      - alert: IonosphereFlare
        expr: >-
          max without (instance, pod) (max_over_time(streamion_alerts_active{kind="flare"}[1m]) > 0
          or increase(streamion_alerts_started_total{kind="flare"}[1m]) > 0)
        annotations:
          summary: "A solar flare is raising TEC on the day side"
          description: *where
      - alert: IonosphereGradient
        expr: >-
          max without (instance, pod) (max_over_time(streamion_alerts_active{kind="gradient"}[1m]) > 0
          or increase(streamion_alerts_started_total{kind="gradient"}[1m]) > 0)
        annotations:
          summary: "A steep ionospheric gradient: RTK may suffer"
          description: *where

  - name: streamion-operations
    rules:
      - alert: StreamionDown
        expr: up{job=~"streamion.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Prometheus cannot reach streamion"
      - alert: StreamionMapStale
        expr: streamion_map_age_seconds > 300 unless streamion_map_age_seconds <= streamion_normal_map_age_seconds
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The newest map is {{ $value | humanizeDuration }} old"
      - alert: StreamionStreamsDown
        expr: streamion_streams{state="down"} / ignoring (state) sum without (state) (streamion_streams) > 0.25
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the streams are down"
      - alert: StreamionFallingBehind
        expr: streamion_backlog_epochs > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} epochs wait for the filter"
      - alert: StreamionAccuracyDegraded
        expr: streamion_dstec_rms_tecu / streamion_dstec_signal_rms_tecu > 0.5
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The map misses {{ $value | humanizePercentage }} of the signal at the monitor stations"
      - alert: StreamionMapDegraded
        expr: streamion_map_state{state="degraded"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The map is degraded; the status topic and the page say why"
      - alert: StreamionOutputDown
        expr: streamion_output_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.output }} output is failing"
      - alert: StreamionDroppingData
        expr: increase(streamion_dropped_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.queue }} queue keeps overflowing"
      - alert: StreamionProblem
        expr: streamion_problem_info{cause!~"late|unusable_stream"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "streamion has a problem of the kind {{ $labels.cause }}{{ with $labels.subject }}, with {{ . }}{{ end }}"
          description: "{{ with $labels.advice }}What to do: {{ . }}. {{ end }}The page at {{ $labels.instance }} says more."
      - alert: StreamionLeapSecond
        expr: increase(streamion_discarded_total{cause="leap_second"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "GLONASS is out of step: add the leap second to leap_seconds, or mend the receiver that the page names"
