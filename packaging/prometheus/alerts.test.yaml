# For `promtool test rules`. Each alert is quiet at first, and fires once its fault has lasted.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="aegis"}', values: 1 1 0x20 }
    alert_rule_test:
      - { alertname: AegisDown, eval_time: 2m }
      - alertname: AegisDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: { job: aegis, severity: critical }
            exp_annotations:
              summary: Aegis does not answer, so its collectors may be unprotected.
  - interval: 1m
    input_series:
      - { series: 'aegis_brake_on', values: 1 1 0x20 }
      - { series: 'aegis_protected', values: 1 1 0x20 }
      - { series: 'aegis_scheduler_attached', values: 0x22 }
      - { series: 'aegis_observing', values: 0x22 }
      - { series: 'aegis_scheduler_attached{instance="observer"}', values: 0x22 }
      - { series: 'aegis_brake_on{instance="observer"}', values: 0x22 }
      - { series: 'aegis_protected{instance="observer"}', values: 0x22 }
      - { series: 'aegis_observing{instance="observer"}', values: 1x22 }
    alert_rule_test:
      - { alertname: AegisNotAttached, eval_time: 2m }
      - alertname: AegisNotAttached
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: Neither the brake nor the scheduler is in force. See aegis status.
      - { alertname: AegisNotProtecting, eval_time: 2m }
      - alertname: AegisNotProtecting
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: No collector is protected. See aegis status.
  - interval: 1m
    input_series:
      - { series: 'aegis_collector_below_least_drain{collector="falco"}', values: 0 0 1x20 }
    alert_rule_test:
      - { alertname: AegisCollectorTooSlow, eval_time: 2m }
      - alertname: AegisCollectorTooSlow
        eval_time: 8m
        exp_alerts:
          - exp_labels: { collector: falco, severity: warning }
            exp_annotations:
              summary: A collector drains too slowly for the brake alone. Give it more CPU.
  - interval: 1m
    input_series:
      - { series: 'aegis_collectors', values: 1 1 0x20 }
    alert_rule_test:
      - { alertname: AegisHasNoCollector, eval_time: 2m }
      - alertname: AegisHasNoCollector
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: Aegis has found no collector.
  - interval: 1m
    input_series:
      - { series: 'aegis_collector_protected{collector="falco"}', values: 1 1 0x20 }
      - { series: 'aegis_brake_on', values: 1x22 }
      - { series: 'aegis_scheduler_attached', values: 0x22 }
    alert_rule_test:
      - { alertname: AegisCollectorUnprotected, eval_time: 2m }
      - alertname: AegisCollectorUnprotected
        eval_time: 8m
        exp_alerts:
          - exp_labels: { collector: falco, severity: critical }
            exp_annotations:
              summary: A collector has stalled, is silent, or keeps dropping events.
  - interval: 1m
    input_series:
      - { series: 'aegis_collector_drops_total{collector="falco"}', values: 5 5 5 9x20 }
    alert_rule_test:
      - { alertname: AegisEventsLost, eval_time: 2m }
      - alertname: AegisEventsLost
        eval_time: 8m
        exp_alerts:
          - exp_labels: { collector: falco, severity: critical }
            exp_annotations:
              summary: A collector has lost events. See aegis report.
  - interval: 1m
    input_series:
      - { series: 'aegis_scheduler_ejections_total', values: 0 0 0 1x20 }
    alert_rule_test:
      - { alertname: AegisEjected, eval_time: 2m }
      - alertname: AegisEjected
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: The kernel has ejected the scheduler. Its dump is in /var/lib/aegis/ejections.
  - interval: 1m
    input_series:
      - { series: 'aegis_flood_ongoing', values: 0 0 1x20 }
    alert_rule_test:
      - { alertname: AegisLongFlood, eval_time: 2m }
      - alertname: AegisLongFlood
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: A flood has lasted for five minutes. See aegis top.
  - interval: 1m
    input_series:
      - { series: 'aegis_collector_rings_undersized{collector="falco"}', values: 0 0 1x20 }
    alert_rule_test:
      - { alertname: AegisRingsUndersized, eval_time: 2m }
      - alertname: AegisRingsUndersized
        eval_time: 8m
        exp_alerts:
          - exp_labels: { collector: falco, severity: info }
            exp_annotations:
              summary: One burst can overflow a ring. aegis status gives the size that it needs.
