rule_files: [../../deploy/prometheus/rules.yml]
evaluation_interval: 1m
group_eval_order: [midaslink-ratios, midaslink-alerts]

tests:
  - interval: 1m
    input_series:
      - {series: 'midaslink_messages_total{code="bad", outcome="direct"}', values: 0+750x20}
      - {series: 'midaslink_messages_total{code="bad", outcome="recovered"}', values: 0+125x20}
      - {series: 'midaslink_messages_total{code="bad", outcome="lost"}', values: 0+125x20}
      - {series: 'midaslink_deadline_misses_total{code="bad"}', values: 0+125x20}
      - {series: 'midaslink_uncovered_bursts_total{code="bad"}', values: 0+6x20}
      - {series: 'midaslink_messages_total{code="good", outcome="direct"}', values: 0+1000x20}
      - {series: 'midaslink_deadline_misses_total{code="good"}', values: 0+1x20}
      - {series: 'midaslink_uncovered_bursts_total{code="elastic:burst=auto"}', values: 0+60x20}
      - {series: 'midaslink_payload_bytes_total{code="good"}', values: 0+600x20}
      - {series: 'midaslink_wire_bytes_total{code="good"}', values: 0+900x20}
      - {series: 'midaslink_local_drops_total{instance="a", place="inbox"}', values: 0+60x20}
      - {series: 'midaslink_local_drops_total{instance="b", place="inbox"}', values: 0+0x20}
      - {series: 'midaslink_sessions{instance="a", code="bad"}', values: 1 1 0x18}
      - {series: 'midaslink_sessions{instance="b", code="good"}', values: 1x20}
      - {series: 'midaslink_sessions{instance="never"}', values: 0x20}
      - {series: 'midaslink_sessions{instance="late"}', values: 0x13 stale}
      - {series: 'midaslink_sessions{instance="late", code="good"}', values: _x14 1x6}
      - {series: 'midaslink_missing_paths{instance="a"}', values: 1x20}
      - {series: 'midaslink_missing_paths{instance="b"}', values: 1x9 0x10}
      - {series: 'midaslink_paths{instance="a", path="1", state="down"}', values: 0x13 1 1 0x5}
      - {series: 'midaslink_paths{instance="a", path="2", state="down"}', values: 0x9 1x10}
      - {series: 'midaslink_paths{instance="b", path="1", state="idle"}', values: 1x20}
      - {series: 'midaslink_paths{instance="b", path="2", state="connecting"}', values: 1x20}
      - {series: 'up{job="midaslink", instance="a"}', values: 1x9 0x10}
    promql_expr_test:
      - expr: round(100 * code:midaslink_overhead:ratio_rate5m)
        eval_time: 10m
        exp_samples: [{labels: '{code="good"}', value: 50}]
      - expr: round(1000 * code:midaslink_recovered:ratio_rate5m)
        eval_time: 10m
        exp_samples: [{labels: '{code="bad"}', value: 125}]
    alert_rule_test:
      - {alertname: MidaslinkIsDown, eval_time: 5m, exp_alerts: []}
      - alertname: MidaslinkIsDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, job: midaslink, instance: a}
            exp_annotations: {summary: a does not answer.}
      - alertname: MidaslinkMissesDeadlines
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, code: bad}
            exp_annotations: {summary: Over 1% of messages under bad are late or lost.}
      - alertname: MidaslinkBurstsExceedCode
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, code: bad}
            exp_annotations: {summary: Bursts are longer than bad covers. Run midaslink plan.}
      - alertname: MidaslinkDropsLocally
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, place: inbox}
            exp_annotations: {summary: "a drops data itself, at: inbox."}
      - alertname: MidaslinkHasNoSession
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: a has no session.}
          - exp_labels: {severity: warning, instance: never}
            exp_annotations: {summary: never has no session.}
      - alertname: MidaslinkPathIsMissing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: a lacks the interface or the address for a path.}
      - alertname: MidaslinkPathIsDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, path: "2"}
            exp_annotations: {summary: Path 2 of a session at a does not answer.}
          - exp_labels: {severity: warning, instance: b, path: "2"}
            exp_annotations: {summary: Path 2 of a session at b does not answer.}
