groups:
  - name: aegis
    rules:
      - alert: AegisDown
        expr: up{job=~".*aegis.*"} == 0 or up{app_kubernetes_io_name="aegis"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Aegis does not answer, so its collectors may be unprotected.
      - alert: AegisNotAttached
        expr: aegis_brake_on == 0 and aegis_scheduler_attached == 0 and aegis_observing == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Neither the brake nor the scheduler is in force. See aegis status.
      - alert: AegisNotProtecting
        expr: aegis_protected == 0 and aegis_observing == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: No collector is protected. See aegis status.
      - alert: AegisHasNoCollector
        expr: aegis_collectors == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Aegis has found no collector.
      - alert: AegisCollectorUnprotected
        expr: aegis_collector_protected == 0 and ignoring (collector, slot) (aegis_brake_on == 1 or aegis_scheduler_attached == 1)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: A collector has stalled, is silent, or keeps dropping events.
      - alert: AegisEventsLost
        expr: increase(aegis_collector_drops_total[10m]) > 0 or increase(aegis_collector_recursion_misses_total[10m]) > 0
        labels: { severity: critical }
        annotations:
          summary: A collector has lost events. See aegis report.
      - alert: AegisEjected
        expr: increase(aegis_scheduler_ejections_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: The kernel has ejected the scheduler. Its dump is in /var/lib/aegis/ejections.
      - alert: AegisLongFlood
        expr: aegis_flood_ongoing == 1 unless aegis_flood_of_small_collector == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A flood has lasted for five minutes. See aegis top.
      - alert: AegisCollectorTooSmall
        expr: aegis_flood_of_small_collector == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A collector's CPU limit is too low for the host's work, which is being slowed. aegis status gives the limit that it needs.
      - alert: AegisCollectorOverrun
        expr: max_over_time(aegis_collector_overrun[10m]) == 1
        labels: { severity: critical }
        annotations:
          summary: Events were lost because the config spares a workload that outruns the collector. See aegis report.
      - alert: AegisCollectorTooSlow
        expr: aegis_collector_below_least_drain == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: A collector drains too slowly for the brake alone. Give it more CPU.
      - alert: AegisRingsUndersized
        expr: aegis_collector_rings_undersized == 1
        for: 5m
        labels: { severity: info }
        annotations:
          summary: One burst can overflow a ring. aegis status gives the size that it needs.
