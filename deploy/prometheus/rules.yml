groups:
  - name: midaslink-ratios
    rules:
      - record: code:midaslink_deadline_misses:ratio_rate5m
        expr: >-
          sum by (code) (rate(midaslink_deadline_misses_total[5m]))
          / (sum by (code) (rate(midaslink_messages_total[5m])) > 0)
      - record: code:midaslink_recovered:ratio_rate5m
        expr: >-
          sum by (code) (rate(midaslink_messages_total{outcome="recovered"}[5m]))
          / (sum by (code) (rate(midaslink_messages_total[5m])) > 0)
      - record: code:midaslink_overhead:ratio_rate5m
        expr: >-
          sum by (code) (rate(midaslink_wire_bytes_total[5m]))
          / (sum by (code) (rate(midaslink_payload_bytes_total[5m])) > 0) - 1
      - record: code:midaslink_uncovered_bursts:increase5m
        expr: sum by (code) (increase(midaslink_uncovered_bursts_total[5m]))

  - name: midaslink-alerts
    rules:
      - alert: MidaslinkMissesDeadlines
        expr: code:midaslink_deadline_misses:ratio_rate5m > 0.01
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Over 1% of messages under {{ $labels.code }} are late or lost.
      - alert: MidaslinkBurstsExceedCode
        expr: code:midaslink_uncovered_bursts:increase5m{code!~".*burst=auto.*"} > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Bursts are longer than {{ $labels.code }} covers. Run midaslink plan.
      - alert: MidaslinkDropsLocally
        expr: sum by (instance, place) (rate(midaslink_local_drops_total[5m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops data itself, at: {{ $labels.place }}."
      - alert: MidaslinkHasNoSession
        expr: sum by (instance) (midaslink_sessions) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no session."
      - alert: MidaslinkPathIsDown
        expr: sum by (instance, path) (midaslink_paths{state=~"down|connecting"}) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Path {{ $labels.path }} of a session at {{ $labels.instance }} does not answer.
      - alert: MidaslinkPathIsMissing
        expr: sum by (instance) (midaslink_missing_paths) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} lacks the interface or the address for a path."
      - alert: MidaslinkIsDown
        expr: up{job="midaslink"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
